"""A seeded handful of the reliability benchmark's hard cases, and that its judge can tell."""

import importlib
from pathlib import Path

import numpy as np
import pytest

import lpvtools as lpv


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples" / "benchmarks")
    return importlib.import_module("reliability")


@pytest.mark.parametrize("seed", [0, 1, 2, 6, 11, 12, 14, 17, 18])
def test_a_hard_case_gets_a_true_answer(benchmark, seed):
    expected = "certified" if benchmark.hard_case(seed).solvable else "no solution"
    assert benchmark.run(benchmark.hard_case, seed).outcome == expected


def test_the_judge_finds_a_gain_that_only_a_path_reaches(benchmark):
    rho = lpv.pgrid("rho", [0, 1])
    swing = lpv.ss([[-0.1, 1 + 9 * rho], [-10 + 9 * rho, -0.1]], [[1], [0]], [[1, 0]], 0)
    tables = benchmark.Tables(swing.grid.parameters, [(2, swing.matrix.values)])
    frozen = max(
        swing.at(rho=value).frequency_response(np.linspace(3, 6, 301)).magnitude.max()
        for value in (0, 0.5, 1)
    )
    assert max(benchmark.largest_gain(tables, None, [], seed) for seed in range(6)) > 1.5 * float(frozen)


@pytest.mark.parametrize("seed", [33, 1328])
def test_a_system_near_instability_in_three_parameters_gets_a_tight_bound(benchmark, seed):
    """P swells on the solver's path for these, so they need a solution that is centred anew."""
    found = benchmark.run(benchmark.hard_case, seed)
    assert found.outcome.startswith("certified")
    assert found.gamma < 1.05
