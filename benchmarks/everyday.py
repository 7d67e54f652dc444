"""The speed-up at equal error on everyday problems: the best peer's time over ours.

Ours is AutoEstimator(n_particles=n), timed from the raw covariance, for the least power of two n
whose error over the seeds is no larger than the peer's. Nothing is extrapolated. The peer's time is
its recorded multiple of SciPy's, which runs live. Set ORTHANTSK_SIMD=avx2 for those kernels.
"""

import numpy as np
from common import arguments, header, paired_times, raw, rmse, row, scipy_prob
from everyday_cases import EVERYDAY

from orthantsk import AutoEstimator

PARTICLES = [2**power for power in range(4, 19)]


def estimate(problem, n_particles, seed=0):
    estimator = AutoEstimator(n_particles=n_particles, random_state=seed)
    return estimator.estimate(problem.cov, **raw(problem)).log_prob


def particles_for(problem, truth, goal, seeds):
    """The fewest particles that reach the error `goal`, and their error."""
    for n in PARTICLES:
        error = rmse([estimate(problem, n, seed) for seed in seeds], truth)
        if error <= goal:
            return n, error
    raise RuntimeError(f"{n} particles leave an error of {error:.1e}, above {goal:.1e}")


def speed_up(name, seeds):
    case = EVERYDAY[name]
    problem = case.make()
    n, error = particles_for(problem, case.log_prob, case.peer_error, seeds)
    ours, scipy = paired_times(lambda: estimate(problem, n), lambda: scipy_prob(problem))
    theirs = case.peer_time * scipy
    errors = f"{case.peer_error:.1e}", f"{error:.1e}"
    row(name, case.peer, errors[0], 1e3 * theirs, n, errors[1], 1e3 * ours, theirs / ours)
    return theirs / ours


def main():
    options = arguments(__doc__, EVERYDAY, seeds=20, first_seed=0)
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    header(
        "Case", "Best peer", "Its error", "Its time (ms)", "Particles", "Error", "Time (ms)",
        "Speed-up",
    )  # fmt: skip
    found = [speed_up(name, seeds) for name in options.names]
    print(f"\nMedian speed-up {np.median(found):.1f}, least {min(found):.1f}")


if __name__ == "__main__":
    main()
