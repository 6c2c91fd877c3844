"""LMIs kept as terms agree with the same LMIs flattened."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lpvtools.lmi import schur
from lpvtools.lmi.conditioning import equilibration, finsler, on_kernel
from lpvtools.lmi.expression import he, symmetric
from lpvtools.lmi.problem import Problem
from lpvtools.lmi.rebase import Rebased

seeded = settings(max_examples=15, deadline=None, derandomize=True)
seeds = st.integers(0, 10**6)


def random_problem(seed):
    """A problem with every kind of unknown, its LMI, and the same LMI as a function of numbers."""
    rng = np.random.default_rng(seed)
    blocks, n, m, count = rng.integers(1, 5, 4)
    problem = Problem()
    gamma, U, V = problem.scalar(), problem.symmetric(n, count), problem.symmetric(m, 2)
    (X,) = problem.small(2)
    f, g, h = rng.normal(size=(blocks, count)), rng.normal(size=(blocks, count)), rng.normal(size=(blocks, 2))
    A, B, C, D = (rng.normal(size=(blocks, *shape)) for shape in [(n, n), (m, n), (2, n), (2, m)])

    def lmi(U, Udot, V, X, gamma):
        return symmetric([[he(A @ U) - Udot], [V @ B + B @ U, V - gamma * np.eye(m)], [X @ C, D, X]])

    problem.require(lmi(U(f), U(g), V(h), X, gamma))

    def numbers(x):
        return lmi(U(f).value(x), U(g).value(x), V(h).value(x), X.value(x), x[0])

    return problem, numbers, rng


@seeded
@given(seeds)
def test_terms_have_the_value_of_the_block_matrix_and_its_adjoint(seed):
    problem, numbers, rng = random_problem(seed)
    (constraint,), x = problem.constraints, rng.normal(size=problem.size)
    np.testing.assert_allclose(constraint.value(x), numbers(x), atol=1e-11)
    z, gradient = he(rng.normal(size=constraint.constant.shape)), np.zeros(problem.size)
    constraint.add_adjoint(z, gradient)
    assert gradient @ x == pytest.approx(np.vdot(z, constraint.linear(x)))


@pytest.mark.parametrize(("whole", "stairs"), [(10**9, 8), (0, 8), (0, 2)])
@seeded
@given(seeds)
def test_the_kronecker_schur_complement_is_the_gram_matrix(whole, stairs, seed):
    problem, _, rng = random_problem(seed)
    constraint = problem.constraints[0].congruent(rng.normal(size=problem.constraints[0].constant.shape))
    flat = np.array([constraint.linear(unit).ravel() for unit in np.eye(problem.size)])
    found = np.empty((problem.size, problem.size))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(schur, "_STAIRS", stairs)
        patch.setattr(schur, "_WHOLE_PRODUCT", whole)
        schur.fill_schur([constraint], found)
    np.testing.assert_allclose(np.triu(found), np.triu(flat @ flat.T), rtol=1e-9, atol=1e-8)


@seeded
@given(seeds)
def test_a_change_of_unknowns_keeps_the_lmis_and_the_cost(seed):
    problem, _, rng = random_problem(seed)
    problem.cost[:], x = rng.normal(size=problem.size), rng.normal(size=problem.size)
    for unknown in problem.matrices:
        matrices, root = unknown.matrices(x), rng.normal(size=(unknown.order, unknown.order))
        matrices[0] = root @ np.diag(np.logspace(0, 4, unknown.order)) @ root.T
        x[unknown.span] = unknown.triangles(matrices)
    rebased = Rebased(problem)
    new = rebased.follow(x)
    np.testing.assert_allclose(rebased.original(new), x, rtol=1e-6, atol=1e-6)
    assert rebased.problem.cost @ new == pytest.approx(problem.cost @ x)
    np.testing.assert_allclose(
        rebased.problem.constraints[0].value(new), problem.constraints[0].value(x), atol=1e-5
    )


def test_the_kernel_may_grow_where_the_columns_vanish():
    matrix = np.tile(np.diag([1.0, -1.0]), (2, 1, 1))
    columns = np.array([[[0.0], [1.0]], [[0.0], [0.0]]])
    least = np.linalg.eigvalsh(on_kernel(matrix, columns, np.zeros(0), np.eye(0)))[:, 0]
    assert least[0] > 0 > least[1]


@seeded
@given(seeds)
def test_finslers_sigma_is_just_enough(seed):
    rng = np.random.default_rng(seed)
    root, u = rng.normal(size=(3, 4, 4)), rng.normal(size=(3, 4, 1))
    matrix = root @ root.mT + 0.1 * np.eye(4) - 50 * u @ u.mT
    sigma = finsler(matrix, u, equilibration(matrix, np.zeros(0), np.eye(0)))
    assert np.linalg.eigvalsh(matrix + 1.001 * sigma * u @ u.mT).min() > 0
    assert np.linalg.eigvalsh(matrix + 0.999 * sigma * u @ u.mT).min() < 0
