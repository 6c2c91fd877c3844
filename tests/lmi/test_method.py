"""The interior-point method's short cuts give the answers that the long way gives."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lpvtools.lmi import newton, selection, structured
from lpvtools.lmi.cones import Packing, joined
from lpvtools.lmi.expression import he
from lpvtools.lmi.problem import Problem

seeded = settings(max_examples=8, deadline=None, derandomize=True)
seeds = st.integers(0, 10**6)
RHO = np.linspace(-1, 1, 60)


def solve(problem, **options):
    return structured.solve(problem, lambda _: None, **options)


def gramian(seed, rho=RHO, push=1.0):
    """The least trace of a P(ρ), affine in ρ, that bounds the Gramians of a family with one sharp peak."""
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(3, 3)) + 0.3 * np.sin(3 * rho)[:, None, None] * rng.normal(size=(3, 3))
    a -= 6 * np.eye(3)
    b = (
        rng.normal(size=(3, 2))
        * (1 + push * np.exp(-(((rho - rng.uniform(-1, 1)) / 0.05) ** 2)))[:, None, None]
    )
    problem = Problem()
    unknown = problem.symmetric(3, 2)
    P = unknown(np.column_stack([np.ones_like(rho), rho]))
    problem.require(-(he(a @ P) + b @ b.mT))
    problem.require(P)
    problem.minimise(unknown(np.eye(1, 2)))
    return problem


def cost(problem, solution):
    assert solution.status == "solved"
    assert problem.holds(solution.x)
    return problem.cost @ solution.x


@seeded
@given(seeds)
def test_working_with_some_blocks_gives_the_optimum_of_all(seed):
    problem = gramian(seed)
    some = solve(problem)
    assert some.path[-1].nworking < 2 * len(RHO)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(selection, "_MOST_SHARE", 0.0)
        whole = solve(problem)
    assert cost(problem, some) == pytest.approx(cost(problem, whole), rel=1e-3)
    assert some.bound <= cost(problem, whole)


@seeded
@given(seeds)
def test_a_warm_start_takes_constraints_that_it_violates(seed):
    few, whole = gramian(seed, RHO[::15], push=30), gramian(seed, push=30)
    both = replace(few, constraints=[*few.constraints, *whole.constraints])
    warm = solve(both, start=structured.warm_start(solve(few), whole.constraints))
    assert cost(both, warm) == pytest.approx(cost(whole, solve(whole)), rel=1e-3)


@seeded
@given(seeds)
def test_a_nearby_problem_is_solved_from_the_last_ones_path(seed):
    last, problem = solve(gramian(seed)), gramian(seed, push=1.05)
    warm, cold = solve(problem, start=structured.nearby_start(last, problem)), solve(problem)
    assert cost(problem, warm) == pytest.approx(cost(problem, cold), rel=1e-3)
    assert warm.iterations < cold.iterations


@pytest.mark.parametrize("refinements", [25, 1], ids=["throughout", "until it fails"])
def test_single_precision_gives_the_same_optimum(refinements, monkeypatch):
    problem = gramian(0)
    exact = cost(problem, solve(problem))
    monkeypatch.setattr(newton, "_LARGE", 1)
    monkeypatch.setattr(newton, "_ROUGH_REFINEMENTS", refinements)
    monkeypatch.setattr(newton, "_ROWS_AT_ONCE", 5)
    assert cost(problem, solve(problem)) == pytest.approx(exact, rel=1e-6)


def test_a_problem_on_other_points_is_solved_from_the_last_ones_path():
    saved = 0
    for seed in range(8):
        problem = gramian(seed, RHO[::7])
        start = structured.nearby_start(solve(gramian(seed)), problem)
        warm, cold = solve(problem, start=start), solve(problem)
        assert cost(problem, warm) == pytest.approx(cost(problem, cold), rel=1e-3)
        saved += cold.iterations - warm.iterations
    assert saved > 0


def test_a_problem_with_other_unknowns_gets_no_warm_start():
    other = gramian(0)
    other.require(other.scalar())
    assert structured.nearby_start(solve(gramian(0)), other) is None


@pytest.mark.parametrize("units", [1.0, 1e3])
@pytest.mark.parametrize(
    ("coupling", "status"), [(1.999, "solved"), (2.001, "infeasible"), (9, "infeasible")]
)
def test_feasibility_is_settled_on_both_sides_of_its_edge(coupling, status, units):
    """These two matrices have a common Lyapunov function exactly if their coupling is below 2."""
    a = np.array([[[-1, coupling * units], [0, -1]], [[-1, 0], [coupling / units, -1]]])
    problem = Problem()
    P = problem.symmetric(2)(np.ones((1, 1)))
    problem.require(-he(a @ P))
    problem.require(P)
    problem.make_strict()
    solution = solve(problem)
    assert solution.status == status
    assert status != "solved" or problem.holds(solution.x)


@seeded
@given(seeds, st.floats(-6, 1))
def test_the_least_eigenvalue_is_found_without_finding_all(seed, ceiling):
    rng, shapes = np.random.default_rng(seed), [(30, 6), (1, 2), (2, 20)]
    batches = [he(rng.normal(size=(blocks, n, n))) / 4 for blocks, n in shapes]
    exact = min(ceiling, *(np.linalg.eigvalsh(batch).min() for batch in batches))
    assert Packing(shapes).least_eigenvalue(joined(batches), ceiling) == pytest.approx(exact)


def test_a_path_that_is_all_near_the_optimum_is_not_passed_off_as_centred():
    problem = gramian(0)
    solved = solve(problem)
    least = cost(problem, solved)
    short = replace(solved, path=solved.path[-1:])
    assert structured.recentre(short, least, 2 * least, lambda _: None).status == "failed"
