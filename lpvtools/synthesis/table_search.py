"""Find a small table of a controller whose loop is proved.

A table in several parameters is fitted, which needs far fewer points. One in a single parameter is small
anyway, so it holds the controller's own values, on the plant's grid with some cells halved. So does a table
that is too large to fit.
"""

from dataclasses import replace
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np

from lpvtools.grid.domain import distinct, mesh, subdivide
from lpvtools.grid.matrix import GriddedMatrix
from lpvtools.limits import available_memory
from lpvtools.lmi.backend import Backend
from lpvtools.lmi.expression import Array
from lpvtools.model.system import LPVSystem
from lpvtools.proof.closing import table_of
from lpvtools.proof.dissipation import FAILED
from lpvtools.proof.report import Doubt, off_grid
from lpvtools.synthesis.certificate import Certificate
from lpvtools.synthesis.fitting import Fit, Fitter
from lpvtools.synthesis.lyapunov import Lyapunov
from lpvtools.synthesis.program import Synthesis
from lpvtools.synthesis.samples import Samples
from lpvtools.synthesis.table import controller, in_cells_of, on_mesh, split_cells, table_grid, tabulate
from lpvtools.synthesis.tolerance import Tolerance

# How often a table is refined. Each round can halve a cell, so the finest is 10⁻⁵ of one of the plant's.
TABLE_ROUNDS = 17
# How often a fit is repeated, with more samples or with the points at which it failed.
FIT_ROUNDS = 16
# The strain at the samples that a fit may have. The rest of 1 is room for the points between them and for
# the proof. It is lowered by a factor each time that was not enough.
_STRAIN, _STRICTER = 0.95, 0.9
# A budget below this is a first try, which is given up as soon as the table is expected to exceed it. A fit
# has seldom been smaller than the expected interpolated table by more than the factor.
_MODEST, _BEST_SAVING = 1000, 30
# If the interpolated table would be this many times the plant's grid, K follows the plant's bends too closely
# to do without its points, and a fit starts from them instead of the corners.
_BENT = 8
# The proof runs over all the cells of the plant's grid, so above this size a coarser table saves it no time,
# and each step of a fit is slow. A fit is then kept up only while it has a few points.
LARGE_GRID, _FEW_POINTS = 150, 30
# A fit starts with samples on at least this many cells along each axis, for two parameters and for more.
_SAMPLED_CELLS = (14, 6)
# The most samples of a fit, counting each vertex of the rates. Each holds a matrix of up to 40 × 40.
_SAMPLED_CASES = 40_000
# The fewest cells along each axis that an interpolated table is sampled on, for one, two and more parameters.
_CHECKED_CELLS = (48, 12, 4)
# How often the search closes in on a place where the proof failed, to find where it fails most.
_ZOOMS = 3
# The conditions count as failing at a point only if gains this many times higher would not meet them.
_HIGHER_GAINS = 300
# The most points on which new gain bounds are worked out.
_GAIN_POINTS = 200
# Bytes that each number of a table needs while the table is built and checked.
_BYTES = 80


class Table(NamedTuple):
    """A controller and its certificate. Its loop is proved, unless there is a `doubt`."""

    K: LPVSystem
    certificate: Certificate
    doubt: Doubt | None


class TableError(Exception):
    """No table of this solution passes. The last one failed at `point`."""

    def __init__(self, message: str, point: Array | None = None) -> None:
        super().__init__(message)
        self.point = point


class ViolatedError(Exception):
    """The synthesis conditions fail at `points`, which the design did not hold."""

    def __init__(self, points: Array) -> None:
        self.points = points


def _extended(program: Synthesis, solution: Lyapunov, points: Array) -> Lyapunov:
    """The solution with gain bounds that suit these points too, if its conditions hold there."""
    failed = points[program.margins(solution, points) <= 0]
    if not len(failed):
        return solution
    higher = replace(solution, gains=tuple(_HIGHER_GAINS * sigma for sigma in solution.gains))
    least = program.margins(higher, failed)
    if least.min() <= 0:
        raise ViolatedError(program.domain.failures(failed, least))
    needed = program.gain_bounds(solution, failed[:: 1 + len(failed) // _GAIN_POINTS])
    return replace(solution, gains=tuple(map(np.maximum, solution.gains, needed)))


def _failures(
    certificate: Certificate, K: LPVSystem, gamma: float, axes: list[Array], backend: Backend, points: Array
) -> tuple[Array, Array, Doubt | None]:
    """Where the loop fails and its margins there, and a doubt unless it is proved.

    The `points` are tried first, if there are any, since they cost less than the proof.
    """
    domain, margins = certificate.augmentation.domain, partial(certificate.margins, K, gamma)
    stage = f"a controller on {K.grid.size} points"
    backend.report(f"checking {stage}")
    if len(points) and (found := margins(points)).min() <= 0:
        worst = points[found.argmin()]
        doubt: Doubt | None = Doubt(worst, f"the inequality fails{domain.at(worst)}")
    else:
        failed, doubt = certificate.prove(K, gamma, partial(backend.report, f"proving {stage}"))
        if not len(failed):
            return failed, np.zeros(0), doubt
        points, found = domain.zoomed(margins, failed, axes, _ZOOMS)
        # Where the margin is too thin for the proof, a finer table widens it as well.
        found[: len(failed)] = np.minimum(found[: len(failed)], 0.0)
    return points[found <= 0], found[found <= 0], doubt


def proved_table(
    program: Synthesis, solution: Lyapunov, gamma: float, refine: bool, backend: Backend, most: int
) -> Table:
    """A table of at most `most` points whose loop is proved at γ. Without `refine` it has the plant's."""
    fitted = refine and program.domain.dimension > 1 and _fitted(program, solution, gamma, backend, most)
    return fitted or _interpolated(program, solution, gamma, refine, backend, most)


class _Sampler:
    """What the loop tolerates at a growing set of points, for a solution whose gain bounds suit them all."""

    def __init__(self, program: Synthesis, solution: Lyapunov, gamma: float) -> None:
        self._program, self._gamma = program, gamma
        self.certificate = Certificate(program.augmentation, program.bases, solution)
        self._points = np.zeros((0, len(program.domain.axes)))
        self._samples: Samples | None = None
        # The size that an interpolated table is expected to have.
        self.expected = 0

    def including(self, points: Array) -> Samples | None:
        """All the samples so far, or None if the controller itself fails at a new point."""
        known, violated = set(map(tuple, self._points.tolist())), None
        new = np.array([row for row in distinct(points).tolist() if tuple(row) not in known])
        if not len(new):
            return self._samples
        self._points = np.concatenate([self._points, new])
        try:
            solution = _extended(self._program, self.certificate.lyapunov, new)
            if solution is not self.certificate.lyapunov:
                self.certificate = replace(self.certificate, lyapunov=solution)
                self._samples, new = None, self._points
        except ViolatedError as error:
            # New design points raise γ, so they are asked for only if the back-off does not cover this.
            violated = error
        try:
            self._add(new)
        except np.linalg.LinAlgError:
            if violated is not None:
                raise violated from None
            return None
        return self._samples

    def _add(self, points: Array) -> None:
        certificate, domain = self.certificate, self._program.domain
        cases = self._program.augmentation.cases(points, certificate.moving)
        cases = cases.only(domain.differing(cases))
        tolerance = Tolerance.at(certificate, self._gamma, cases)
        named = {f"{name}_dot": rate for name, rate in domain.named(cases.rates).items()}
        named |= domain.named(cases.points)
        places = np.column_stack([named[name] for name in table_grid(certificate, domain.axes).names])
        if self._samples is not None:
            self._samples.add(tolerance, places)
            return
        self._samples = Samples(tolerance, places)
        # Interpolation's error falls with the square of a cell's width, which tells what a fit has to beat.
        plain = tolerance.strain(table_of(tabulate(certificate, domain.axes)).sample(named)).max()
        self.expected = int(domain.grid.size * max(plain, 1.0) ** (domain.dimension / 2))


def _fitted(
    program: Synthesis, solution: Lyapunov, gamma: float, backend: Backend, most: int
) -> Table | None:
    """A fitted table whose loop is proved, or None if the interpolated one is to be tried instead."""
    domain, count = program.domain, len(program.domain.axes)
    cells = _SAMPLED_CELLS[domain.dimension > 2]
    lines = [subdivide(axis, -(-cells // max(1, len(axis) - 1))) for axis in domain.axes]
    axes, suspects = [np.unique(axis[[0, -1]]) for axis in lines], np.zeros((0, count))
    allowed, sampler = _STRAIN, _Sampler(program, solution, gamma)
    for attempt in range(FIT_ROUNDS):
        if prod(map(len, lines)) * 2 ** sampler.certificate.moving.sum() > _SAMPLED_CASES:
            break
        backend.report("fitting the controller's table")
        if (samples := sampler.including(np.concatenate([mesh(lines), suspects]))) is None:
            break
        certificate, expected = sampler.certificate, sampler.expected
        if most < _MODEST and expected > _BEST_SAVING * most:
            raise TableError("the controller needs a large table")
        if not attempt and expected > _BENT * domain.grid.size and domain.grid.size <= min(most, LARGE_GRID):
            axes = list(domain.axes)
        expected = min(expected, _FEW_POINTS) if domain.grid.size > LARGE_GRID else expected
        # The table's last axes are the bounds of the rates that it reads.
        knots = tuple(p.points for p in table_grid(certificate, axes).parameters)
        fitter = Fitter(samples, [*lines, *knots[count:]], allowed)
        try:
            fit = fitter.smallest(knots, min(most, expected) * prod(map(len, knots[count:])))
        except np.linalg.LinAlgError:
            fit = None
        if fit is None and most < _MODEST and expected > 2 * most:
            raise TableError("the controller needs a large table")
        if fit is None:
            break
        if not isinstance(fit, Fit):
            axes = list(fit[:count])
            lines = list(map(_denser, lines, axes))
            continue
        axes = list(fit.knots[:count])
        K = controller(certificate, GriddedMatrix(fit.values, table_grid(certificate, axes)))
        cuts = list(map(np.union1d, axes, domain.axes))
        failed, found, doubt = _failures(certificate, K, gamma, cuts, backend, suspects[:0])
        if not len(failed):
            return Table(K, certificate, doubt)
        if found.min() == FAILED:
            break
        suspects, allowed = distinct(suspects, domain.failures(failed, found)), _STRICTER * allowed
    return None


def _denser(lines: Array, knots: Array) -> Array:
    """The lines, with twice as many in each of the table's cells that has too few inside it."""
    spans = np.diff(np.searchsorted(lines, knots))
    return np.union1d(lines, ((lines[1:] + lines[:-1]) / 2)[np.repeat(spans < 3, spans)])


def _interpolated(
    program: Synthesis, solution: Lyapunov, gamma: float, refine: bool, backend: Backend, most: int
) -> Table:
    """The controller's own values on the plant's grid, with the cells halved in which the loop fails."""
    domain = program.domain
    axes, suspects, cells = (
        domain.axes,
        mesh(domain.axes),
        _CHECKED_CELLS[min(max(domain.dimension, 1), 3) - 1],
    )
    points = domain.subdivided(axes, cells, least=2)
    for _ in range(TABLE_ROUNDS):
        solution = _extended(program, solution, suspects)
        certificate = Certificate(program.augmentation, program.bases, solution)
        K = tabulate(certificate, axes)
        failed, found, doubt = _failures(certificate, K, gamma, axes, backend, points)
        if doubt is None or not len(failed):
            return Table(K, certificate, doubt)
        if on_mesh(failed, axes).any():
            raise TableError("the controller fails the check on its own grid", doubt.point)
        if not refine:
            return Table(K, certificate, off_grid(doubt, program.domain))
        coarser, axes = axes, split_cells(axes, failed)
        if len(axes) == 1:
            # A table in one parameter is cheap, so cells that are far from passing are cut twice.
            axes = split_cells(axes, failed[found < -0.03])
        count = prod(map(len, axes))
        if count > most or _BYTES * K.matrix.values.size * count / K.grid.size > available_memory():
            break
        # Halving a cell that passed does it no harm as a rule, so that is left to the proof.
        points = in_cells_of(domain.subdivided(axes, cells, least=2), failed, coarser)
        suspects = distinct(failed, mesh(axes)[~on_mesh(mesh(axes), coarser)])
    assert doubt is not None
    raise TableError("interpolating the controller fails the check, however fine its table", doubt.point)
