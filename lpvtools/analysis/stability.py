"""Stability alone: whether the LMIs prove it, and up to which delay."""

from collections.abc import Callable
from functools import partial

import numpy as np

from lpvtools.analysis.degrees import is_auto
from lpvtools.analysis.margin import DelayFamily
from lpvtools.analysis.storage import Analysis, Storage
from lpvtools.analysis.verification import check
from lpvtools.checks import listing
from lpvtools.errors import InfeasibleError, LPVValueError, warn
from lpvtools.frozen.probes import instability
from lpvtools.grid.domain import distinct
from lpvtools.iqc.frame import Frame, first_frame
from lpvtools.lmi.backend import Backend
from lpvtools.lmi.basis import Basis, BasisLike, make_basis
from lpvtools.lmi.feasibility import strict, strict_solution
from lpvtools.lmi.minimise import Posed, first_points
from lpvtools.model.convert import as_system
from lpvtools.model.delay import DelayIQC
from lpvtools.model.operand import Operand
from lpvtools.model.system import LPVSystem

# How often points are added where the check fails.
_ROUNDS = 15
# How often a solution that fails at its own points, through rounding, is sought again in its own frame.
_REFRAMINGS = 2


# The frames of the last solutions, by the number of states and the sizes of the weights.
Frames = dict[tuple[int, ...], Frame]


def passes(program: Analysis, backend: Backend, refine: bool, frames: Frames | None = None) -> bool | None:
    """Whether the LMIs have a solution that passes the check, or None if the solvers cannot tell.

    A search over programs that differ little passes the same `frames` each time, and so starts each warm.
    """
    a, frames = program.augmentation, {} if frames is None else frames
    points, layout = (
        first_points(program.domain, refine, len(program.basis)),
        (a.nstates, *(bound.size for bound in a.bounds)),
    )
    solve = _near if layout in frames else strict_solution
    frame, reframings = frames.get(layout) or first_frame(a, points), 0
    for _ in range(_ROUNDS):
        if not isinstance(storage := solve(partial(program.pose, points), frame, backend), Storage):
            return storage
        failed, doubt = check(program, storage, 1.0, refine)
        if not len(failed):
            frames[layout] = storage.next_frame()
            return True if doubt is None or not refine else None
        before, points = len(points), distinct(points, failed)
        if len(points) == before:
            frame, reframings = storage.next_frame(), reframings + 1
        if reframings > _REFRAMINGS:
            break
    return None


def _near(pose: Callable[[Frame], Posed], frame: Frame, backend: Backend) -> Storage | bool | None:
    """As `strict_solution`, in a frame that suits, where one solve settles what other frames would."""
    posed = strict(pose(frame))
    solution = backend.solve(posed.problem, backend.first, enough=np.inf)
    if solution.x is None:
        return strict_solution(pose, frame, backend)
    return posed.read(solution.x) if solution.usable else False


def is_stable(
    system: LPVSystem,
    basis: Basis | BasisLike,
    backend: Backend,
    refine: bool = True,
    lengthless: str | None = None,
    frames: Frames | None = None,
    windows: bool = False,
) -> bool | None:
    """Whether the LMIs prove stability, for any length of the delay `lengthless`; None if unknown."""
    try:
        return passes(
            Analysis.of(system[:0, :0], basis, lengthless, windows=windows), backend, refine, frames
        )
    except InfeasibleError:
        return False


def delay_margin(
    sys: Operand,
    *,
    name: str | None = None,
    basis: BasisLike = None,
    solver: str = "auto",
    refine: bool = True,
    progress: bool | None = None,
) -> float:
    """Find the largest `max_delay` for which the system is certified stable, at its delay's rate.

    The delay keeps its `min_delay`, unless it is a known constant, which is then taken from 0. Its own
    `max_delay` plays no part.

    Parameters
    ----------
    sys : LPVSystem
        The system, with its loops closed. Its inputs and outputs play no part.
    name : str, optional
        Which delay to vary, if there are several. The others keep their bounds.
    basis, solver, refine, progress
        As for `lpvnorm`.

    Returns
    -------
    float
        The margin, from below and to 0.1%, or to 0.5% if the delay varies at a rate below 1. It is inf if no
        delay is too long, and 0, with a warning that says why, if none is short enough.
    """
    system, backend = as_system(sys)[:0, :0], Backend(solver, progress, "delay_margin")
    delay = _chosen(system, name)
    functions = make_basis(None if is_auto(basis) else basis, system.grid.parameters, "basis")
    with backend.running():
        family = DelayFamily(
            system, delay, partial(is_stable, backend=backend, refine=refine, frames={}), backend
        )
        if cause := instability(family.member(0.0)):
            spread, verdict = 0.0, f"is unstable: {cause}"
        else:
            spread = family.widest_by_degree() if is_auto(basis) else family.widest(functions)
            verdict = "" if spread or family.is_stable(0.0, functions) else "is not proved stable"
    if verdict:
        warn(f"the margin is 0: even with {delay.name} = {family.shortest:g} the system {verdict}")
        return 0.0
    if not spread:
        warn(f"the margin is {family.shortest:g}: no longer {delay.name} was proved stable")
    if any("paper" in d.multipliers for d in system.delays.values()) or (not refine and system.parameters):
        warn(
            "the margin is not certified: it rests on the paper's multipliers, or on the grid's points alone"
        )
    return family.shortest + spread


def _chosen(system: LPVSystem, name: str | None) -> DelayIQC:
    if not system.delays:
        raise LPVValueError("the system has no delay: put a DelayIQC in the loop, at any max_delay above 0")
    if name is None and len(system.delays) > 1:
        raise LPVValueError(f"the system has the delays {listing(system.delays)}: choose one with name=")
    if name is not None and name not in system.delays:
        raise LPVValueError(f"there is no delay {name!r}; the delays are {listing(system.delays)}")
    delay = system.delays[name or next(iter(system.delays))]
    if not all(isinstance(multiplier, str) for multiplier in delay.multipliers):
        raise LPVValueError(
            f"your own multipliers of {delay.name} hold for one max_delay only, so it cannot be varied"
        )
    if delay.name in system.parameters:
        raise LPVValueError(
            f"the system's gains follow {delay.name}, and have no values beyond its range: use lpvnorm"
        )
    return delay
