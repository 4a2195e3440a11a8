"""Dask's overhead: one job on threads, and on as many one-thread workers on the same cores."""

import argparse
import functools

from distributed import Client

import pannier as pn
from benchmarks.servers import local_cluster
from benchmarks.timing import print_table
from benchmarks.workloads import workload
from pannier.cpu_fallback.host import core_count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=10, help="about how long the job takes on threads")
    seconds, price = parser.parse_args().seconds, functools.partial(pn.price, *workload("asian-1x252"))
    with local_cluster(core_count()) as cluster, Client(cluster, set_as_default=False) as client:
        trial = pn.Method(paths=2**19)
        price(trial, client=client)  # the workers import the library
        pace = min(price(trial).seconds for _ in range(2)) / 2**19
        jobs = {"long": pn.Method(paths=int(seconds / pace)), "default tolerance": pn.Method()}
        rows = []
        for name, method in jobs.items():
            here, there = price(method), price(method, client=client)
            is_same = (here.value, here.stderr) == (there.value, there.stderr)
            rows.append((name, f"{here.paths:,}", here.seconds, there.seconds, there.seconds / here.seconds, is_same))
    print_table(("job", "paths", f"{core_count()} threads, s", "Dask, s", "ratio", "same bits"), rows)


if __name__ == "__main__":
    main()
