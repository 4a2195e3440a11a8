"""How many times less variance each technique leaves than plain Monte Carlo, at the same number of paths."""

import numpy as np

import pannier as pn
from benchmarks.timing import print_table
from benchmarks.workloads import workload

PATHS, SEEDS = 2**14, 8
WORKLOADS = ("basket-2x10", "spread-5x12", "digital-2x10", "far-strike-2x10")
CHOICES = {
    "antithetic": {"variance_reduction": ["antithetic"]},
    **{f"control, {name}": {"control": name} for name in ("geometric", "levy", "borovkova", "curran")},
    **{name: {"variance_reduction": [name]} for name in ("importance", "stratified", "preintegration", "adaptive")},
    "none, on Sobol points": {"variance_reduction": [], "sequence": "sobol"},
}


def variances(**options):
    methods = [pn.Method(**{"paths": PATHS, "sequence": "random", "seed": seed} | options) for seed in range(SEEDS)]
    return np.array([[pn.price(*workload(name), method).stderr ** 2 for name in WORKLOADS] for method in methods]).mean(
        0
    )


if __name__ == "__main__":
    plain = variances(variance_reduction=[])
    gains = ((name, plain / variances(**options)) for name, options in CHOICES.items())
    print_table(
        ["technique", *WORKLOADS], ((name, *(f"{float(f'{gain:.2g}'):,g}" for gain in row)) for name, row in gains)
    )
