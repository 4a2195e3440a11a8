"""A desk's book against the released code: `python -m benchmarks.book [SECTION ...] [--released PYTHON]`.

Each time is the best of a few runs in a process of its own, from the job's dictionary to the result's. Without
`--released`, that commit is built from the clone's history into a temporary environment. `--alone` times only
this checkout.
"""

import argparse
import contextlib
import datetime
import functools
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import pannier as pn
from benchmarks.desk_book import desk_book, long_book, unshared_book
from benchmarks.timing import best_seconds, print_table
from benchmarks.workloads import CONVERGED, european_basket, workload

RELEASED = "59d94ba"
ROOT = Path(__file__).parents[1]
BOOKS = {"desk": desk_book, "unshared": unshared_book}
SLOW = sorted(path.stem for path in (ROOT / "benchmarks" / "slow").glob("*.json"))
CASES = {
    "prices": [f"price {book}" for book in BOOKS],
    "greeks": [f"greeks {book}" for book in BOOKS],
    "var": [f"var {book}" for book in BOOKS],
    "slow": [f"slow {name}" for name in SLOW],
    "single": [*(f"single {name}" for name in CONVERGED), *(f"european {count}" for count in (2, 3, 4))],
}
# "loaded" leaves out the reading of the job and the writing of its JSON.
ON_TWO_CORES = ["price desk", "loaded desk", "price long", "greeks desk", "var desk"]
SECTIONS = [*CASES, "cores", "quantlib"]
BUDGET, TURN = 3.0, 0.05  # seconds: after which a case is not repeated, and the least of one turn


def work_of(case: str):
    kind, name = case.split()
    if kind == "single":
        return functools.partial(pn.price, *workload(name))
    if kind == "european":
        return functools.partial(pn.price, *european_basket(int(name)), pn.Method(rtol=1e-7))
    if kind == "slow":
        return functools.partial(pn.run, "price", json.loads((ROOT / f"benchmarks/slow/{name}.json").read_text()))
    job = long_book() if name == "long" else BOOKS[name]()
    if kind == "loaded":
        loaded = pn.load(job)
        return functools.partial(pn.price, loaded.trades, loaded.market)
    return functools.partial(pn.run, kind, job)


def serve_timings(case: str, cpu_time: bool) -> None:
    """Answers each line of the standard input with the best time of a short turn of runs."""
    if cpu_time:
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    warnings.simplefilter("ignore")
    work, clock = work_of(case), time.process_time if cpu_time else time.perf_counter
    pn.price(*workload("basket-2x10"))  # imports stay out of a time that is taken once
    print(flush=True)
    for _ in sys.stdin:
        timings = []
        while sum(timings) < TURN:
            start = clock()
            work()
            timings.append(clock() - start)
        print(min(timings), sum(timings), flush=True)


def seconds(pythons: list[str], case: str, cpu_time: bool) -> list[float]:
    """Times a case under each interpreter. They take turns, so that a slow spell of the machine affects them all."""
    best, spent = [math.inf] * len(pythons), [0.0] * len(pythons)
    with contextlib.ExitStack() as stack:
        processes = [stack.enter_context(timing_process(python, case, cpu_time)) for python in pythons]
        while due := [at for at, total in enumerate(spent) if total < BUDGET]:
            for at in due:
                print(file=processes[at].stdin, flush=True)
                least, total = map(float, processes[at].stdout.readline().split())
                best[at], spent[at] = min(best[at], least), spent[at] + total
    return best


def timing_process(python: str, case: str, cpu_time: bool) -> subprocess.Popen:
    """Returns it when it is ready. Only this interpreter keeps PYTHONPATH, which may point to the clone."""
    environment = {key: value for key, value in os.environ.items() if python is sys.executable or key != "PYTHONPATH"}
    command = [python, "-m", "benchmarks.book", "--case", case, *["--cpu-time"] * cpu_time]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    process = subprocess.Popen(command, cwd=ROOT, env=environment, text=True, **pipes)
    process.stdout.readline()
    return process


def build_released(folder: Path) -> str:
    """Installs the released commit into a new environment, and returns its interpreter."""
    archive, python = folder / "released.tar.gz", str(folder / "venv" / "bin" / "python")
    subprocess.run(["git", "archive", "--prefix=released/", "--output", archive, RELEASED], cwd=ROOT, check=True)
    subprocess.run([sys.executable, "-m", "venv", folder / "venv"], check=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", archive], check=True)
    return python


def compare(section: str, released: str, cpu_time: bool):
    ratios = []
    for case in CASES[section]:
        before, now = seconds([released, sys.executable], case, cpu_time)
        ratios.append(before / now)
        yield case, f"{1e3 * before:,.3f}", f"{1e3 * now:,.3f}", ratios[-1]
    if section == "slow":
        yield "slow, geometric mean", "", "", statistics.geometric_mean(ratios)


def by_cores(case: str) -> tuple[str, float, float, float]:
    """The median times on one core and on two, and their median ratio. They alternate, so a slow spell affects both."""
    work, cores, pairs = work_of(case), sorted(os.sched_getaffinity(0)), []

    def on(count: int) -> float:
        os.sched_setaffinity(0, cores[:count])
        return best_seconds(work, 1)

    with warnings.catch_warnings(action="ignore"):
        while len(pairs) < 3 or sum(map(sum, pairs)) < 4 * BUDGET:
            pairs.append((on(1), on(2)))
    os.sched_setaffinity(0, cores)
    one, two = map(statistics.median, zip(*pairs, strict=True))
    return case, one, two, statistics.median(first / second for first, second in pairs)


def turnbull_wakeman_seconds() -> float:
    """QuantLib's time to build and price one average of 21 fixings, with the market and the engine made already."""
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate = ql.Date.from_date(datetime.date(2026, 3, 16))
    count, calendar = ql.Actual365Fixed(), ql.UnitedStates(ql.UnitedStates.NYSE)
    rates = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.04, count))
    vols = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, calendar, 0.35, count))
    engine = ql.TurnbullWakemanAsianEngine(ql.BlackProcess(ql.QuoteHandle(ql.SimpleQuote(70)), rates, vols))

    def price() -> float:
        dates = list(calendar.businessDayList(ql.Date(1, 9, 2026), ql.Date(30, 9, 2026)))
        terms = ql.PlainVanillaPayoff(ql.Option.Call, 72), ql.EuropeanExercise(dates[-1])
        option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, dates, *terms)
        option.setPricingEngine(engine)
        return option.NPV()

    return best_seconds(price, 200)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--released", metavar="PYTHON", help=f"an interpreter that has commit {RELEASED} installed")
    parser.add_argument("--alone", action="store_true", help="leave out the released code")
    parser.add_argument("--cpu-time", action="store_true", help="count processor time on one core, for a busy machine")
    parser.add_argument("--case", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.case:
        serve_timings(options.case, options.cpu_time)
        return
    if unknown := set(sections := options.sections or SECTIONS) - set(SECTIONS):
        parser.error(f"{min(unknown)} is not one of {', '.join(SECTIONS)}")
    compared = [section for section in sections if section in CASES]
    if compared and options.alone:
        cases = (case for section in compared for case in CASES[section])
        print_table(("case", "seconds"), ((case, *seconds([sys.executable], case, options.cpu_time)) for case in cases))
    elif compared:
        with tempfile.TemporaryDirectory() as folder:
            released = options.released or build_released(Path(folder))
            rows = (row for section in compared for row in compare(section, released, options.cpu_time))
            print_table(("case", f"{RELEASED}, ms", "this checkout, ms", "times faster"), rows)
    if "cores" in sections:
        print()
        print_table(("case", "one core, s", "two cores, s", "times faster"), map(by_cores, ON_TWO_CORES))
    if "quantlib" in sections:
        ours = seconds([sys.executable], "price desk", options.cpu_time)[0] / len(desk_book()["trades"])
        theirs = turnbull_wakeman_seconds()
        print(f"\nA trade of it takes {1e6 * ours:.0f} µs, and QuantLib's Turnbull-Wakeman {1e6 * theirs:.0f} µs")


if __name__ == "__main__":
    main()
