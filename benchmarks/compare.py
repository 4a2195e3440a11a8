"""Error against time on every workload, beside every peer: python -m benchmarks.compare [PLOT] [WORKLOAD ...]

An error is the root mean square over seeds of the relative distance from the converged price, and a time is the median,
set-up included. Each peer runs in a process of its own, which is stopped when a price takes longer than the cap.
"""

import math
import multiprocessing
import statistics
import sys
import time
import warnings

from benchmarks import peers
from benchmarks.timing import print_table
from benchmarks.workloads import CONVERGED, workload

CAP = 4.0  # seconds for one price
MEMORY = 12 << 30
Point = tuple[float, float]  # seconds and error


def error_and_time(pricer: peers.Pricer, truth: float, seeds: int, report=lambda: None) -> Point:
    """Eight seeds, or three once they have taken two seconds."""
    errors, timings = [], []
    while len(errors) < seeds and (len(errors) < 3 or sum(timings) < 2):
        start = time.perf_counter()
        errors.append(pricer(len(errors)) / truth - 1)
        timings.append(time.perf_counter() - start)
        report()
    return statistics.median(timings), math.hypot(*errors) / math.sqrt(len(errors))


def _climb(pricers: list[peers.Pricer], truth: float, is_random: bool, pipe) -> None:
    import resource

    resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    warnings.simplefilter("ignore")
    try:
        pricers[0](0)  # imports and caches
        pipe.send(None)
        for pricer in pricers:
            point = error_and_time(pricer, truth, 8 if is_random else 1, lambda: pipe.send(None))
            pipe.send(point)
            if point[0] > CAP / 5:
                break
    except Exception as error:  # a peer that fails keeps the points that it has
        print(f"  stopped: {type(error).__name__}: {str(error)[:80]}", file=sys.stderr)


def curve(pricers: list[peers.Pricer], truth: float, is_random: bool) -> list[Point]:
    ours, theirs = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(target=_climb, args=(pricers, truth, is_random, theirs))
    process.start()
    theirs.close()
    points = []
    try:
        while ours.poll(CAP):
            points.append(ours.recv())
    except EOFError:
        pass
    process.kill()
    process.join()
    return [point for point in points if point is not None]


def seconds_to(points: list[Point], error: float) -> str:
    reached = [seconds for seconds, own in points if own <= error]
    return f"{1e3 * min(reached):,.0f}" if reached else f"({min(own for _, own in points):.0e})" if points else "(none)"


def plot(curves: dict[str, dict[str, list[Point]]], path: str) -> None:
    from matplotlib.figure import Figure

    names, columns = list(dict.fromkeys(name for own in curves.values() for name in own)), min(3, len(curves))
    rows = math.ceil(len(curves) / columns)
    figure = Figure((3.4 * columns, 2.5 * rows + 0.6), layout="constrained")
    panels, lines = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel(), {}
    for panel, (title, own) in zip(panels, curves.items(), strict=False):
        for name, points in own.items():
            if points:
                style = {"color": f"C{names.index(name)}", "linewidth": 2.5 if name == "Pannier" else 1.2}
                (lines[name],) = panel.loglog(*zip(*points, strict=True), marker="o", markersize=3.5, **style)
        value, stderr = CONVERGED[title]
        panel.axhline(stderr / value, color="grey", linestyle=":", linewidth=1)
        panel.set_title(title, fontsize=10)
        panel.grid(alpha=0.25)
    figure.supxlabel("seconds, set-up included (dotted: the converged price's own error)", fontsize=10)
    figure.supylabel("relative error", fontsize=10)
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=len(lines), frameon=False, fontsize=9)
    figure.savefig(path, dpi=100, metadata={"Software": None})


def main(path: str = "error-against-time.png", *chosen: str) -> None:
    import pyfeng  # noqa: F401  (each is imported once, and not in every process)
    import qmcpy  # noqa: F401
    import QuantLib  # noqa: F401

    curves = {}
    for name in chosen or CONVERGED:
        print(name, file=sys.stderr)
        ladders = peers.ladders(workload(name))
        curves[name] = {peer: curve(pricers, CONVERGED[name][0], is_random) for peer, is_random, pricers in ladders}
    names = list(dict.fromkeys(name for own in curves.values() for name in own))
    for error in (1e-4, 1e-6):
        print(f"\nMilliseconds to an error of {error:g}, or in brackets the least error within {CAP:g} s\n")
        rows = (
            [title, *(seconds_to(own[name], error) if name in own else "" for name in names)]
            for title, own in curves.items()
        )
        print_table(("workload", *names), rows)
    plot(curves, path)


if __name__ == "__main__":
    main(*sys.argv[1:])
