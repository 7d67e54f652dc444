"""Every threshold that chooses between methods, with its reason and how it was found.

`select.py` has the order of preference. A constant that only tunes one method stays beside it.
"""

import numpy as np

from orthantsk._engine.settings import QUADRATURE, SIMULATION, Settings
from orthantsk._typing import Array

# --- Quadrature or simulation. Work is counted in values of a chain's kernel, of about 2 ns each.

MOST_WORK = 3e10  # for one problem: about a minute
FACTOR_WORK = 1200  # for each coordinate: about 200 nodes, each worth six kernel values
# Quadrature is far more accurate, so it counts as cheaper up to a few times a simulation's work.
# These three are rough timings, and `benchmarks/quadrature.py` shows their effect.
_WORK_FOR_A_STEP = 10  # of one particle
_WORK_FOR_A_SCALE = 5e4  # a simulation's set-up, for each value of r that a quadrature would take
_USUAL_ERROR = 1e-3  # a simulation's work grows as the square of this over rtol

# A quadrature has failed if its error exceeds this share of log P, or of 1 if that is larger.
RESOLVED = 1e-5
# A larger error is a kernel's sign that it gave up. A smaller one comes from rounded inputs, which
# a simulation would share.
ABANDONED = 1e3

MOMENT_POINTS = 2**14  # in each repeat: exact moments may cost as much as such a simulation
MOMENT_ERROR = 5e-3  # deviations: that of draws. An exact moment with a larger bound is simulated
MOST_MOMENT_ENTRIES = 2000**2  # of one problem's derivatives at all its scales: some seconds


def largest_small(settings: Settings) -> int:
    """Up to this many limited coordinates, a problem is never simulated.

    In three dimensions the Monte Carlo estimators stay what their names say.
    """
    return 2 if settings.policy == SIMULATION else 3


def work_allowed(size: int, n_scales: int, settings: Settings) -> float:
    """For one problem at one scale, if a quadrature is to be taken at about `n_scales` of them."""
    if settings.policy == QUADRATURE:
        return MOST_WORK / n_scales**0.5
    steps = settings.n_particles * settings.n_repeats * size
    growth = max((_USUAL_ERROR / settings.rtol) ** 2, 1) if settings.rtol else 1
    most = min(steps * growth, max(settings.max_points * size, steps))
    return min(_WORK_FOR_A_STEP * most, MOST_WORK) / n_scales + _WORK_FOR_A_SCALE


# --- Integrating P or its complement. Near P = 1, log P has lost digits to cancellation.

NEAR_ONE = -0.1  # above this log P the complement is integrated, if it or a derivative is wanted
NEARER_ONE = -0.01  # the same if P is wanted, which has digits to spare

# --- The union sampler or the sequential pass.

# Deviations. A nearer wall alone fails more often than any threshold below.
UNION_NEAREST, UNION_NEAREST_AT_EQUAL_POINTS = 1.25, 0.6
UNION_PILOT = 64  # points: good to about 10%, and the threshold is no sharper
# EP's guess at log P counts strongly correlated walls many times over: about as often as one over
# the root of the steps' mean conditional deviation. So it may only turn a box away if the nearest
# wall alone comes within this of the threshold, in logs.
UNION_TRUSTED_ROOM = 3.0
UNION_MOST_OVERCOUNT = 8.0


def union_threshold(n_limited: Array, equal_points: bool) -> Array:
    """The log complement (n,) under which the union sampler has less error from as many points.

    The pass profits much from quasi-random points in few dimensions, and little in many. This
    follows the crossings that `benchmarks/complement.py` measures.
    """
    return np.log(np.minimum(0.01 * np.maximum(n_limited - 2, 1), 0.25 if equal_points else 0.1))


def union_threshold_in_time(cond_sds: Array, rank: Array) -> Array:
    """The same in equal time, since a point costs the union sampler far more.

    It wins sooner where the steps' conditional deviations (n, d) are small, since a limit of the
    pass is then either remote or decisive. But the pass needs few draws if the `rank` (n,) is low.
    The curve was fitted on `benchmarks/random_problems.py`.
    """
    n_draws = np.maximum(np.minimum((cond_sds > 1e-4).sum(axis=1), rank) - 1, 1)
    return np.log(np.minimum(0.007 * cond_sds.mean(axis=1) ** -2.5, 0.01 * n_draws))


# --- A simulated gradient: along the paths of the pass, or by the faces. Both were set by hand.

NOISY_PATHS = 2.0  # over the root of the number of points: beyond this noise the faces are tried
ENOUGH_INSIDE = 30  # points, were they drawn from the prior: with fewer the faces seldom see enough

# --- Moments from weighted particles, or from draws. All were set by hand.

# The effective share of particles below which draws are used. In a batch those cost far more.
PARTICLE_SHARE, PARTICLE_SHARE_IN_A_BATCH = 0.5, 0.1
LARGEST_STACKED = 200  # coordinates: a larger problem costs more than a loop in Python adds to it

# --- Exact draws or SMC.

LEAST_ACCEPTANCE = 0.1  # below this rate SMC gives more effective draws a second; set by hand
