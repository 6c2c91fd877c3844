"""The proof that the dissipation inequality holds on every whole cell, at every rate.

docs/certified.md gives the argument. Nothing here comes from a solver: the claim brings a loop and a
candidate Lyapunov matrix, and however bad the candidate, a false claim is not proved.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import numpy as np

from lpvtools.grid.domain import Array, Cases, Domain, subdivide
from lpvtools.iqc.arrangement import Bound
from lpvtools.limits import available_memory
from lpvtools.proof.cells import Cells, NotPolynomialError
from lpvtools.proof.expansion import Ratio
from lpvtools.proof.inequality import conditions
from lpvtools.proof.interpolant import Interpolant, node_axes
from lpvtools.proof.polynomial import Degrees
from lpvtools.proof.positivity import BATCH, BOXES_PER_CELL, doubts
from lpvtools.proof.report import Doubt

# The interpolants of the Lyapunov matrix that are tried in turn: the degree, and the parts that each cell
# is cut into. A low degree is cheap, and is enough on the small cells of a controller's table.
LADDER = ((2, 1), (3, 1), (5, 1), (8, 1), (8, 2), (8, 4), (8, 16), (8, 64))
# The most matrix entries that one proof may handle. This is about two minutes' work.
WORK = 4e9
# The most numbers in an interpolant above the ladder's first. A finer table is then the cheaper cure.
_INTERPOLANT = 3e7
# The share of the free memory that the interpolant, or the matrices of a single cell, may take.
_MEMORY = 0.25
# About how many copies of a cell's matrices exist at once.
_COPIES = 12
# About how often a proof handles each entry of a small cell, whose matrices are of degree 4 as a rule.
_PASSES = 2


@dataclass(frozen=True, eq=False)
class Claim:
    """That a loop is stable, and that its gain is below γ.

    Attributes
    ----------
    cuts : list of arrays
        The edges of the cells along each parameter, and then along each rate.
    vertexwise : array of bool
        For each parameter, whether the cuts of its rate are vertices, at which alone the proof is made.
    loop : function
        The loop on a batch of cells, and for each cell whether that is indeed the loop.
    storage : function
        The Lyapunov matrix and each bound's weight, at points.
    degrees : array
        Their degree in each parameter, which is inf if they are not polynomials.
    margins : function
        The inequality's margin in each case, with that Lyapunov matrix itself. It only tells whose fault
        a failure is, and no proof rests on it.
    """

    domain: Domain
    cuts: Sequence[Array]
    vertexwise: np.ndarray
    bounds: Sequence[Bound]
    gamma: float
    loop: Callable[[Cells], tuple[Ratio, np.ndarray]]
    storage: Callable[[Array], Sequence[Array]]
    degrees: Array
    margins: Callable[[Cases], Array]


class Outcome(NamedTuple):
    """The claim is proved if `doubt` is None.

    `failed` holds the points where the inequality fails, or holds too narrowly to be proved. It is empty
    if the proof could not be finished, since no change at a point would help that.
    """

    failed: Array
    doubt: Doubt | None


class _UnfinishedError(Exception):
    """The proof cannot go on at this point, for this reason."""


class _Failures(NamedTuple):
    """Cases that were not proved, and for each whether the matrix was found to fail there."""

    cases: Cases
    refuted: np.ndarray


class _Proof:
    """The state of one proof, which is the work that it has left."""

    def __init__(self, claim: Claim, tick: Callable[[], None]) -> None:
        self.claim, self.tick, self.left = claim, tick, WORK
        self.point = np.array([axis[0] for axis in claim.domain.axes])

    def rungs(self) -> Iterator[tuple[list[Array], Degrees]]:
        """The cuts and degrees of each interpolant, up to the first that is the Lyapunov matrix itself."""
        count = len(self.point)
        own = np.where([len(axis) > 1 for axis in self.claim.cuts[:count]], self.claim.degrees, 0)
        each = sum(matrix[0].size for matrix in self.claim.storage(self.point[None]))
        for degree, parts in LADDER:
            cuts = list(self.claim.cuts)
            for k in np.flatnonzero(own > degree).tolist():
                cuts[k] = np.unique(subdivide(cuts[k], parts))
            degrees = np.minimum(own, degree).astype(int)
            entries = each * prod(map(len, node_axes(cuts[:count], degrees)))
            if entries > _INTERPOLANT and degree > LADDER[0][0]:
                return
            self.require_room(entries, copies=1)
            yield cuts, degrees
            if (own <= degree).all():
                return

    def failures(self, cuts: list[Array], degrees: Degrees) -> Iterator[_Failures]:
        """Go through all the cells with one interpolant, and yield what is not proved in each batch."""
        claim, points = self.claim, np.append(np.zeros(len(degrees), bool), self.claim.vertexwise)
        counts = [max(1, len(axis) - (not alone)) for axis, alone in zip(cuts, points, strict=True)]
        storage = Interpolant(claim.storage, cuts[: len(degrees)], degrees)
        # The cells are shuffled, so that an interpolant that is too poor is found out early.
        pending, length = np.random.default_rng(0).permutation(prod(counts)), 1
        while len(pending):
            self.tick()
            part, pending = pending[:length], pending[length:]
            index = np.array(np.unravel_index(part, [1, *counts])).T[:, 1:]
            cells = Cells.of(claim.domain, cuts, index, points)
            self.point = (cells.low[0] + cells.high[0])[: len(degrees)] / 2
            loop, holds = claim.loop(cells)
            if not holds.all():
                wrong = np.flatnonzero(~holds)
                yield _Failures(cells.cases(wrong, np.zeros(index[wrong].shape)), np.ones(len(wrong), bool))
            P, *weights = storage.on(index)
            self.require_rates(P.degrees)
            entries = 1
            for matrix, size in conditions(
                cells, loop, P, claim.bounds, weights, claim.gamma, self.require_room
            ):
                found = doubts(matrix, size, cells.blur, self.left)
                self.left -= found.work
                entries = max(entries, matrix.coefficients[0].size)
                if self.left < 0:
                    raise _UnfinishedError(f"its budget of {WORK:.0e} matrix entries ran out")
                if len(found.cells):
                    yield _Failures(cells.cases(found.cells, found.places), found.refuted)
                    break
            length = max(1, BATCH // entries)

    def require_rates(self, degrees: Degrees) -> None:
        """A Lyapunov matrix that varies with a parameter must be proved at all of that parameter's rates."""
        domain, count = self.claim.domain, len(self.point)
        for k, needed in enumerate(domain.rate_axes(degrees[:count] > 0)):
            if degrees[k] and not np.isin(needed, self.claim.cuts[count + k]).all():
                raise _UnfinishedError(f"the rate of {domain.grid.names[k]} is not covered")

    def require_room(self, entries: int, copies: int = _COPIES) -> None:
        if entries > BATCH and (needed := 8.0 * entries * copies) > _MEMORY * available_memory():
            raise _UnfinishedError(f"it needs {needed / _MEMORY / 1e9:.3g} GB of free memory")

    def run(self) -> Outcome:
        """Climb the ladder while the fault lies with the interpolant, and not with the claim."""
        claim, narrow = self.claim, None
        for cuts, degrees in self.rungs():
            failed: list[Array] = []
            for cases, refuted in self.failures(cuts, degrees):
                if (wrong := claim.margins(cases) <= 0).any():
                    failed.append(cases.points[wrong])
                elif not failed:
                    # Where an interpolant passes at every point that was met, a better one gains little.
                    narrow, again = cases.points, refuted.any() or narrow is None
                    break
            else:
                if not failed:
                    return Outcome(np.zeros((0, len(self.point))), None)
                return self.outcome(np.concatenate(failed), "the inequality fails{}")
            if not again:
                break
        assert narrow is not None
        return self.outcome(
            narrow,
            f"the inequality holds too narrowly{{}} to be proved with {BOXES_PER_CELL} boxes to a cell",
        )

    def outcome(self, failed: Array, reason: str) -> Outcome:
        return Outcome(failed, Doubt(failed[0], reason.format(self.claim.domain.at(failed[0]))))


def provable_cells(parameters: int, rates: int, order: int) -> int:
    """About how many cells `WORK` is enough for, where the loop is the product of two tables."""
    return int(WORK / (_PASSES * 5**parameters * 2**rates * order**2))


def prove(claim: Claim, tick: Callable[[], None] = lambda: None) -> Outcome:
    """Prove the claim, or say where and why that could not be done. `tick` is called now and then."""
    proof = _Proof(claim, tick)
    try:
        with np.errstate(all="ignore"):
            return proof.run()
    except np.linalg.LinAlgError:
        return proof.outcome(proof.point[None], "the loop or its Lyapunov matrix is singular{}")
    except NotPolynomialError:
        why = "the loop is not of the degree that its structure gives, so rounding has spoilt it"
    except MemoryError:
        why = "the loop's degree is too high for the free memory"
    except _UnfinishedError as error:
        why = str(error)
    where = claim.domain.at(proof.point)
    return Outcome(proof.point[None][:0], Doubt(proof.point, f"the proof stopped{where}: {why}"))
