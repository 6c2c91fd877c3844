"""Whole default calls, beside those of an earlier commit, as ratios of processor time within one run.

    python examples/benchmarks/calls.py [suite] [cholesky] [random] [import] [large] [growth]

The default is the suite, which takes a few minutes; `random` and `large` can take an hour. The earlier
commit is taken from git. The aircraft needs morphing_aircraft.mat in the folder LPVTOOLS_TEST_DATA.
This runs on Linux and macOS.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from statistics import geometric_mean, median
from typing import NamedTuple

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
Case = tuple[str, dict[str, object]]
CHAIN: Case = ("chain", {"states": 16})
SUITE: dict[str, Case] = {
    "the README's design": ("paper", {"longest": 2.5, "rate": 0.5}),
    "constant delay up to 5 s": ("paper", {"longest": 5, "rate": 0}),
    "chain, 16 states": CHAIN,
    "memoryless chain, 6 states": ("memoryless", {}),
    "delay margin": ("margin", {}),
    "aircraft": ("aircraft", {}),
    **{f"random plant {seed}": ("random", {"seed": seed}) for seed in range(5)},
}
# A long chain has a useful solution only if R and S both follow the springs, or if those vary little. The
# first two have none, and show how long it takes to find that out.
LARGE: dict[str, Case] = {
    "50 states, basis_r=1": ("chain", {"states": 50, "basis_r": 1}),
    "100 states, basis_r=0": ("chain", {"states": 100, "basis_r": 0}),
    "50 states, both bases 1": ("chain", {"states": 50, "basis_r": 1, "basis_s": 1}),
    "100 states, basis_r=0, springs ±10%": ("chain", {"states": 100, "basis_r": 0, "spread": 0.02}),
}
GROWTH: dict[str, Case] = {
    **{f"{n} states": ("chain", {"states": n, "basis_r": 1, "basis_s": 1}) for n in (4, 8, 16, 32)},
    **{f"{n} states, constant S": ("chain", {"states": n, "basis_r": 1}) for n in (8, 16, 24)},
    **{f"8 states, {k} points": ("chain", {"states": 8, "points": [k]}) for k in (11, 110, 1100)},
    **{f"4 states, {k} parameters": ("chain", {"states": 4, "points": [4] * k}) for k in (1, 2, 3)},
}
# One in this many random designs is memoryless.
MEMORYLESS_EVERY = 8


class Result(NamedTuple):
    value: float
    outcome: str
    seconds: float
    cholesky: float
    megabytes: float

    def __str__(self) -> str:
        return f"{f'{self.value:.5g}' if self.outcome == 'done' else self.outcome:>15} {self.seconds:7.2f} s"


def python(source: Path, *arguments: str) -> Iterator[str]:
    """The lines that Python prints, on one thread and with the lpvtools that is in `source`."""
    environment = os.environ | {"PYTHONPATH": str(source), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment, cwd=source, text=True) as child:
        yield from child.stdout or ()
    if child.returncode:
        sys.exit(f"the benchmark's process failed with exit status {child.returncode}")


def run(source: Path, cases: Sequence[Case], limit: float) -> Iterator[Result]:
    """The cases' results from one new process, which starts with nothing cached, as a user's does."""
    lines = python(source, str(HERE / "workloads.py"), str(limit), *map(json.dumps, cases))
    return (Result(**json.loads(line)) for line in lines)


def quickest(case: Case, sources: Sequence[Path], options: argparse.Namespace) -> list[Result]:
    """Each source's quickest run of a case. They take turns, so that a busy spell slows them alike."""
    rounds = [
        [found for source in sources for found in run(source, [case], options.limit)]
        for _ in range(options.repeats)
    ]
    return [min(runs, key=lambda found: found.seconds) for runs in zip(*rounds, strict=True)]


@contextmanager
def checkout(commit: str) -> Iterator[Path]:
    archive = subprocess.run(["git", "archive", commit, "lpvtools"], cwd=ROOT, stdout=subprocess.PIPE)
    if archive.returncode:
        sys.exit(f"git has no commit {commit} here: use a full clone, or name another with --against")
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield Path(folder)


def on_suite(options: argparse.Namespace) -> None:
    gains, losses = [], []
    print(f"{'':28}{options.against:>25}{'now':>26}   speed   bound")
    with checkout(options.against) as earlier:
        for name, case in SUITE.items():
            if case[0] == "aircraft" and "LPVTOOLS_TEST_DATA" not in os.environ:
                print(f"{name:28}left out, since LPVTOOLS_TEST_DATA is not set")
                continue
            old, new = quickest(case, [earlier, ROOT], options)
            gains.append(old.seconds / new.seconds)
            loss = old.value / new.value if case[0] == "margin" else new.value / old.value
            if old.outcome == "done":
                losses.append(loss - 1 if new.outcome == "done" else float("inf"))
            change = f"{losses[-1]:+7.2%}" if old.outcome == "done" else ""
            print(f"{name:28}{old} {new} {gains[-1]:6.2f}× {change}")
    print(f"geometric mean: {geometric_mean(gains):.2f} times as fast; worst bound: {max(losses):+.2%}")


def on_cholesky(options: argparse.Namespace) -> None:
    (found,) = quickest(CHAIN, [ROOT], options)
    print(
        f"chain, 16 states: {found.seconds:.2f} s, which is {found.seconds / found.cholesky:.1f} times "
        f"the {found.cholesky:.2f} s of its Cholesky factorisations"
    )


def on_random(options: argparse.Namespace) -> None:
    seeds = range(options.count)
    cases: list[Case] = [
        ("random", {"seed": k, "memoryless": (k + 1) % MEMORYLESS_EVERY == 0}) for k in seeds
    ]
    found = []
    for seed, result in zip(seeds, run(ROOT, cases, options.limit), strict=True):
        print(f"seed {seed:3} {result}" + ", memoryless" * bool(cases[seed][1]["memoryless"]))
        found.append(result)
    middle, slowest = median(r.seconds for r in found), max(seeds, key=lambda k: found[k].seconds)
    print(
        f"{dict(Counter(r.outcome for r in found))}; the median is {middle:.2f} s, and the slowest, "
        f"seed {slowest}, takes {found[slowest].seconds / middle:.1f} times that"
    )


def on_import(options: argparse.Namespace) -> None:
    """lpvtools imports control, so one process times both, and the ratio does not feel the machine's load."""
    program = (
        "from time import process_time as now; start = now(); import control; middle = now(); "
        "import lpvtools; print((now() - start) / (middle - start))"
    )
    with checkout(options.against) as earlier:
        for name, source in ((options.against, earlier), ("now", ROOT)):
            subprocess.run([sys.executable, "-m", "compileall", "-q", source / "lpvtools"], check=True)
            ratios = [float(line) for _ in range(5) for line in python(source, "-c", program)]
            print(f"{name}: import lpvtools takes {median(ratios):.2f} times import control")


def on_large(options: argparse.Namespace) -> None:
    with checkout(options.against) as earlier:
        (unit,) = run(earlier, [CHAIN], options.limit)
    print(f"{'16 states, at ' + options.against:38}{unit}")
    for name, case in LARGE.items():
        (found,) = run(ROOT, [case], options.limit)
        print(f"{name:38}{found} ({found.seconds / unit.seconds:.0f} times that), {found.megabytes:.0f} MB")


def on_growth(options: argparse.Namespace) -> None:
    for name, case in GROWTH.items():
        (found,) = run(ROOT, [case], options.limit)
        print(f"{name:28}{found} {found.megabytes:6.0f} MB")


def main() -> None:
    parts = {
        "suite": on_suite,
        "cholesky": on_cholesky,
        "random": on_random,
        "import": on_import,
        "large": on_large,
        "growth": on_growth,
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=["suite"])
    parser.add_argument("--against", default="a1a3282", help="the earlier commit")
    parser.add_argument("--count", type=int, default=200, help="how many random designs")
    parser.add_argument("--repeats", type=int, default=3, help="how often each call of the suite is timed")
    parser.add_argument("--limit", type=float, default=900, help="the most processor seconds for one call")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {', '.join(sorted(unknown))}: choose from {', '.join(parts)}")
    sys.stdout.reconfigure(line_buffering=True)
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
