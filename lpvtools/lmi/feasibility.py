"""Whether LMIs that are homogeneous in their unknowns have a strict solution."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lpvtools.lmi.backend import Backend
from lpvtools.lmi.minimise import next_frame
from lpvtools.lmi.optimum import F, Posed

# The first solver is given this many frames, and the second solver one more if it is quick.
_FRAMES = 3
# A solution is plain to see if its unknowns are below this size in the first frame.
_PLAIN = 1e7


def strict(posed: Posed) -> Posed:
    """The posed problem, changed into the search for any strict solution."""
    posed.problem.make_strict()
    posed.problem.cost[:] = 0.0
    return posed


def is_plainly_solvable(pose: Callable[[F], Posed], frame: F, backend: Backend) -> bool:
    """Whether one short search finds a solution. If it does not, there may still be one."""
    return backend.solve(strict(pose(frame)).problem, backend.first, enough=np.inf, cutoff=_PLAIN).usable


def strict_solution(pose: Callable[[F], Posed], frame: F, backend: Backend, rays: int = 1) -> Any:
    """A solution; False if dual `rays`, each in another frame, show that there is none; or else None."""
    solver: str | None = backend.first
    for attempt in range(_FRAMES + 1):
        posed = strict(pose(frame))
        if attempt == _FRAMES:
            solver = backend.fallback(posed.problem, optional=True)
        if solver is None:
            break
        solution = backend.solve(posed.problem, solver, enough=np.inf)
        rays -= solution.status == "infeasible"
        if not rays:
            return False
        if solution.x is not None and solution.usable:
            return posed.read(solution.x)
        if solution.x is not None:
            frame = next_frame(posed, solution, backend) or frame
    return None
