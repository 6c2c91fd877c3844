"""Robust design for the distillation column, beside dkpy's D-K iteration, as a ratio of CPU times in one run.

    python examples/benchmarks/distillation.py [python of an environment with dkpy]

dkpy needs Slycot, which is under the GPL, so it may live in an environment of its own. Both controllers are
judged by the same frequency sweep, which uses nothing of either package. The plant is that of Skogestad and
Postlethwaite, Multivariable Feedback Control, 2nd edition, which dkpy has as an example.
"""

import json
import subprocess
import sys
import time

import numpy as np

GAIN = np.array([[87.8, -86.4], [108.2, -109.6]])
# Numerators and denominators of the column's lag, and of the weights on the inputs and on the sensitivity.
LAG, UNCERTAINTY, PERFORMANCE = ([1], [75, 1]), ([1, 0.2], [0.5, 1]), ([5, 0.5], [10, 1e-5])


def mu(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> float:
    """The peak of μ for robust performance under u = K (r − y), or inf if the nominal loop is unstable.

    With two scalar blocks and a full one, μ is the least gain under diagonal scalings.
    """
    from scipy.optimize import minimize

    closed = np.block([[-(np.eye(2) + GAIN @ d) / 75, GAIN @ c / 75], [-b, a]])
    if np.linalg.eigvals(closed).real.max() >= 0:
        return np.inf
    peak, logs = 0.0, np.zeros(2)
    for s in 1j * np.geomspace(1e-4, 1e3, 211):
        lag, wi, wp = (
            np.polyval(top, s) / np.polyval(bottom, s) for top, bottom in (LAG, UNCERTAINTY, PERFORMANCE)
        )
        G, K = GAIN * lag, c @ np.linalg.solve(s * np.eye(len(a)) - a, b) + d
        N = np.vstack([wi * K, wp * np.eye(2)]) @ np.linalg.solve(
            np.eye(2) + G @ K, np.hstack([-G, np.eye(2)])
        )

        def scaled(logs: np.ndarray, N: np.ndarray = N) -> float:
            scales = np.exp([*logs, 0, 0])
            return np.linalg.norm(scales[:, None] * N / scales, 2)

        # SciPy's own first simplex shrinks to nothing where a logarithm is near 0, which stalls the search.
        options = {"xatol": 1e-2, "fatol": 1e-4, "initial_simplex": logs + 0.3 * np.eye(3, 2)}
        found = minimize(scaled, logs, method="Nelder-Mead", options=options)
        peak, logs = max(peak, found.fun), found.x
    return peak


def by_lpvtools() -> tuple[list[np.ndarray], float]:
    """The controller's matrices, and the CPU time of the design."""
    import lpvtools as lpv

    errors = lpv.append(*(1 + lpv.tf(*UNCERTAINTY) * lpv.ultidyn(name) for name in ("reflux", "boilup")))
    start = time.process_time()
    design = lpv.lpvmixsyn(lpv.tf(*LAG) * GAIN * errors, lpv.tf(*PERFORMANCE), backoff=1.02, progress=False)
    K, seconds = design.K.at(), time.process_time() - start
    assert design.info.certified
    return [K.A, K.B, K.C, K.D], seconds


def by_dkpy() -> tuple[list[np.ndarray], float]:
    """The same, with the settings of dkpy's README, in one process so that its CPU time is all counted."""
    import dkpy

    example = dkpy.example_skogestad2006_p325()
    iteration = dkpy.DkIterListOrder(
        dkpy.HinfSynSlicot(), dkpy.SsvLmiBisection(n_jobs=1), dkpy.DScaleFitSlicot(), fit_orders=[4, 4, 4]
    )
    blocks = [dkpy.ComplexFullBlock(size, size) for size in (1, 1, 2)]
    start = time.process_time()
    K = iteration.synthesize(example["P"], example["n_y"], example["n_u"], np.logspace(-3, 3, 61), blocks)[0]
    return [K.A, K.B, K.C, K.D], time.process_time() - start


def main() -> None:
    if sys.argv[1:] == ["--dkpy"]:
        matrices, seconds = by_dkpy()
        print(json.dumps([[matrix.tolist() for matrix in matrices], seconds]))
        return
    ours, seconds = by_lpvtools()
    print(f"lpvtools: μ = {mu(*ours):.4f} with {len(ours[0])} states, in {seconds:.1f} s", flush=True)
    python = sys.argv[1] if sys.argv[1:] else sys.executable
    run = subprocess.run([python, __file__, "--dkpy"], capture_output=True, text=True)
    if run.returncode:
        print(f"dkpy did not run: {run.stderr.strip().splitlines()[-1]}")
        return
    theirs, others = json.loads(run.stdout.splitlines()[-1])
    print(f"dkpy:     μ = {mu(*map(np.array, theirs)):.4f} with {len(theirs[0])} states, in {others:.1f} s")
    print(f"dkpy takes {others / seconds:.1f} times as long")


if __name__ == "__main__":
    main()
