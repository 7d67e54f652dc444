"""Every threshold that chooses between methods, with its reason and how it was found.

`select.py` has the order of preference. A constant that only tunes one method stays beside it.
"""

import math

import numpy as np

from orthantsk._engine.settings import AUTO, PROPAGATION, QUADRATURE, SIMULATION, Settings
from orthantsk._typing import Array

# --- Quadrature or simulation. Work is counted in values of a chain's kernel, of about 2 ns each.

MOST_WORK = 3e10  # the limit for one problem: about a minute
FACTOR_WORK = 1200  # for each coordinate: about 200 nodes, each worth six kernel values
# Quadrature is far more accurate, so it counts as cheaper up to a few times a simulation's work.
# These three are rough timings, and `benchmarks/quadrature.py` shows their effect.
_WORK_FOR_A_STEP = 10  # the work of taking one particle through one step
_WORK_FOR_A_SCALE = 5e4  # a simulation's set-up, for each value of r that a quadrature would take
_USUAL_ERROR = 1e-3  # a simulation's work grows as the square of this over rtol
_USUAL_SPREAD = 0.3  # the relative deviation of one point's weight, on an easy problem
_FEWEST_POINTS = 64  # in a repeat: with fewer, the repeats' spread is too often misleading

# A quadrature has failed if its error exceeds this share of log P, or of 1 if that is larger.
RESOLVED = 1e-5
# An error above this means that the kernel gave up, so the next method is tried. A smaller one
# comes from rounded inputs, which would harm a simulation just as much.
ABANDONED = 1e3
# In a fit, a method gives up only beyond this error, since switching makes the likelihood jump.
FIT_ERROR = 1e-3

# The faces aim for the first error unless `rtol` is set, and settle for less if that is too much
# work. Beyond the second they give up, since a lattice in so few dimensions is then as good.
FACES_GOAL, FACES_ENOUGH = 1e-10, 1e-6
# The next three are rough timings, and `benchmarks/faces.py` shows their effect.
_USUAL_LOW_ERROR = 1e-4  # of a simulation in ten dimensions
_WORK_FOR_A_CALL = 4e6  # a simulation's set-up in Python, which the rows of a batch share
_WORK_FOR_A_GRADIENT = 4  # in simulated values
LARGEST_FACED = 16  # coordinates: the kernel takes no more, for the memory of their faces

MOMENT_POINTS = 2**14  # points per repeat of the simulation whose work exact moments may match
# An exact moment is simulated instead if its error bound exceeds this many deviations, which is the
# error of the draws.
MOMENT_ERROR = 5e-3
# The most entries in one problem's derivatives over all its scales: some seconds of work.
MOST_MOMENT_ENTRIES = 2000**2


def largest_small(settings: Settings) -> int:
    """Up to this many limited coordinates, a problem is never simulated.

    The Monte Carlo estimators do simulate in three dimensions, as their names promise.
    """
    return 2 if settings.policy == SIMULATION else 3


def first_points(settings: Settings) -> int:
    """The points of each repeat in a simulation's first round, which a loose `rtol` makes fewer."""
    if settings.policy != AUTO or settings.rtol is None or settings.rtol < _USUAL_ERROR:
        return settings.n_particles
    wanted = max((_USUAL_SPREAD / settings.rtol) ** 2 / settings.n_repeats, _FEWEST_POINTS)
    return min(1 << math.ceil(math.log2(wanted)), settings.n_particles)


def work_allowed(size: int, n_scales: int, settings: Settings) -> float:
    """The work allowed for one problem at one scale, when about `n_scales` scales are needed."""
    if settings.policy == QUADRATURE or settings.smooth:
        return MOST_WORK / n_scales**0.5
    steps = first_points(settings) * settings.n_repeats * size
    growth = max((_USUAL_ERROR / settings.rtol) ** 2, 1) if settings.rtol else 1
    most = min(steps * growth, max(settings.max_points * size, steps))
    return min(_WORK_FOR_A_STEP * most, MOST_WORK) / n_scales + _WORK_FOR_A_SCALE


def work_for_faces(
    size: int, n_scales: int, settings: Settings, alone: bool, with_gradient: bool
) -> float:
    """As `work_allowed`, for the faces: a few times the time of a simulation.

    Their work doubles with each coordinate, so the simulation's is judged more closely. In so few
    dimensions its error is small, and falls faster than the root of its points.
    """
    if settings.policy == QUADRATURE or settings.smooth:
        # A mixture's rule takes more scales where the faces are noisy.
        return MOST_WORK / n_scales**1.5
    points = first_points(settings) * settings.n_repeats
    if settings.rtol is not None and settings.rtol < _USUAL_LOW_ERROR:
        needed = points * min(_USUAL_LOW_ERROR / settings.rtol, 1e20) ** 1.5
        points = int(min(needed, max(settings.max_points, points)))
    work = _WORK_FOR_A_STEP * points * size / n_scales + _WORK_FOR_A_SCALE
    if with_gradient:
        return _WORK_FOR_A_GRADIENT * work
    return work + alone * _WORK_FOR_A_CALL / n_scales**0.75  # a mixture takes longer to set up


# --- Smooth values, whose method depends on the problem's shape alone. See `benchmarks/smooth.py`.

# A smooth pass takes this many times the points, for want of the default's order and lattice.
SMOOTH_POINTS = 4
# Between these relative errors from rounding, the faces give way to the pass. At the first, a
# difference with a step of 1e-8 still has about four digits.
BLENDED_ROUNDING = 3e-12, 3e-10


def most_smooth_faces(n_scales: int) -> float:
    """Under this many faces, they cost at most about ten times as much as a smooth pass."""
    return min(7000, 66_000 / n_scales)


# --- Expectation propagation. `benchmarks/ep.py` checks its error figure.

EP_LEAST_RTOL = 1e-3  # that figure is seldom under this
EP_SMALLEST = 6  # coordinates: with fewer, the faces are as quick
EP_LARGEST = 500  # coordinates: with more it seldom meets an rtol, and a failed try is slow
EP_MOST_EXITS = 200  # walls: a complement that is summed over them costs a whole run for each
EP_MOST_ERROR = 0.25  # beyond this figure it warns, as a simulation would

# --- Integrating P or its complement. Near P = 1, log P has lost digits to cancellation.

# Above this log P, a complement or a derivative comes from integrating the complement.
NEAR_ONE = -0.1
NEARER_ONE = -0.01  # above this log P, so does P itself, which has digits to spare

# --- The union sampler or the sequential pass.

# In deviations. A wall nearer than this fails, by itself, more often than any threshold below.
UNION_NEAREST, UNION_NEAREST_AT_EQUAL_POINTS = 1.25, 0.6
UNION_PILOT = 64  # the pilot's points: good to about 10%, and the threshold is no sharper
# EP's guess at log P overcounts strongly correlated walls, by a factor of about one over the root
# of the steps' mean conditional deviation. So that guess may rule out the union sampler only if the
# log chance that the nearest wall fails is within this distance of the threshold.
UNION_TRUSTED_ROOM = 3.0
UNION_MOST_OVERCOUNT = 8.0


def union_threshold(n_limited: Array, equal_points: bool) -> Array:
    """The log complement (n,) under which the union sampler has less error from as many points.

    The pass profits much from quasi-random points in few dimensions, and little in many. This
    follows the crossings that `benchmarks/complement.py` measures.
    """
    return np.log(np.minimum(0.01 * np.maximum(n_limited - 2, 1), 0.25 if equal_points else 0.1))


def union_threshold_in_time(cond_sds: Array, rank: Array) -> Array:
    """As `union_threshold`, but in equal time, since a point costs the union sampler far more.

    It wins sooner where the steps' conditional deviations (n, d) are small, since a limit of the
    pass is then either remote or decisive. But the pass needs few draws if the `rank` (n,) is low.
    The curve was fitted on `benchmarks/random_problems.py`.
    """
    n_draws = np.maximum(np.minimum((cond_sds > 1e-4).sum(axis=1), rank) - 1, 1)
    return np.log(np.minimum(0.007 * cond_sds.mean(axis=1) ** -2.5, 0.01 * n_draws))


# --- A simulated gradient: along the paths of the pass, or by the faces. It was set by hand.

ENOUGH_INSIDE = 30  # the faces seldom do well unless this many prior draws would fall in the box

# --- The gradient of a sparse problem that has no quadrature. All were set by hand.

# Up to this many coordinates it goes through the matrix, which is then about as quick, and quieter.
LARGEST_THROUGH_MATRIX = 40
FAINTEST_IN_MATRIX = 1e-5  # a noise, in deviations: with less, the matrix is singular to rounding
# Above this log P, a mixture's derivatives come from draws on the walls. Its particles would seldom
# have the scales at which walls fail.
MIXTURE_ON_WALLS = -0.3
LEAST_ON_WALLS = -5.0  # below this log P, too few draws on the walls would count

# --- Moments from weighted particles, or from draws. All were set by hand.

# Draws replace the particles if the effective share of those is below this. The share is lower in a
# batch, where draws cost far more.
PARTICLE_SHARE, PARTICLE_SHARE_IN_A_BATCH = 0.5, 0.1
# Problems with more coordinates are taken one at a time: a Python loop adds little to their cost.
LARGEST_STACKED = 200

# --- Questions with many probabilities. All are rough timings; see `benchmarks/questions.py`.

MOST_LATTICE_WORK = 1e10  # some tens of seconds: the other methods would lose the tails
MOST_SCALES = 4000  # nodes of a Student's scale, which only a tiny df with remote limits needs
ARGMAX_WORK, PREFIX_WORK = 200, 12  # for each coordinate at one node
LARGEST_BEFORE_A_LATTICE = 4  # coordinates: the boxes of so few take microseconds
# So do those of a few more if a batch has many rows, while a lattice takes milliseconds for each.
LARGEST_IN_A_BATCH, MANY_ROWS = 8, 32
LARGEST_AS_PREFIXES = 12  # coordinates: up to here most prefixes have a quadrature of their own
MOST_COUNTED_BOXES = 750  # six two-sided limits, or nine one-sided ones
LARGEST_IN_STRATA = 300  # coordinates: the work grows as their cube
LARGEST_DENSE = 4000  # coordinates: up to here a sparse law may become its matrix
FEW_STATISTICS = 30  # for ten, their boxes have a given error in a twentieth of `largest.py`'s time
SMALL_PLAIN_P_VALUE = 0.002  # below this, plain GHK leaves an adjusted one an error of over 0.5%
USUAL_LEVEL = 2.5  # deviations: the box that decides whether all the levels have a quadrature
MOST_RANGE_WORK = 1e9  # a few seconds, which only groups of very unequal variances need
FEWEST_PAIRS = 100  # with fewer, a simulation on their matrix is quick, and has a look-ahead
# A simulation on the groups that has a larger error is done again on the pairs, unless they are
# more than would take about a minute and 2 GB.
PAIRS_ERROR, MOST_PAIRS_IN_A_MATRIX = 0.03, 5000


def lattice_goal(n_factors: int, size: int, settings: Settings) -> float:
    """The bound that a lattice aims for. Its errors are mostly a hundred times smaller."""
    usual = 1e-10 if n_factors < 2 else 1e-8 if size <= 50 else 1e-7
    return usual if settings.rtol is None else min(max(settings.rtol / 100, 1e-13), 1e-5)


def work_of_a_count(size: int) -> float:
    """At one node of a lattice."""
    return size * (40 + size / 8)


def most_boxes(size: int, settings: Settings) -> float:
    """How many boxes one problem may be split into: about ten seconds' worth, unless asked."""
    if settings.rtol or settings.smooth or settings.policy in (QUADRATURE, PROPAGATION):
        return math.inf
    return 1e7 / size**2


def work_for_prefixes(size: int, n_scales: int, settings: Settings) -> float:
    """Of a quadrature at one scale: a few times a simulation's, or about a second in all."""
    return min(max(3 * work_allowed(size, n_scales, settings), 5e8 / n_scales), MOST_WORK)


def work_of_a_horizon(n_steps: int) -> float:
    """Of one simulated run of prefixes, in units of about 0.3 microseconds."""
    return (n_steps + 100.0) ** 2


def work_for_horizons(size: int, settings: Settings) -> float:
    """Of all one problem's runs: some seconds, or ten times the longest, unless more is asked."""
    return math.inf if settings.rtol else max(2e7, 10 * work_of_a_horizon(size))


def particles_for_each_count(size: int, n_particles: int) -> int:
    """Fewer in more dimensions, so that a run takes a few seconds at most."""
    return max(int(n_particles * min((20 / size) ** 1.4, 1)), 8)


def most_statistics_in_a_box(is_mixture: bool, nested: bool) -> int:
    """With more, even a quadrature takes several seconds. Each step of a nested test is a box."""
    return 120 if nested else 250 if is_mixture else 2000


def directions_for_each_peak(n_statistics: int, nested: bool) -> int:
    """In `largest.py`. A step-down test's directions cost several times more."""
    return min(max((500 if nested else 4000) // n_statistics, 1), 8)


def plain_draws(size: int, settings: Settings) -> int:
    """A plain draw costs less than a particle, and tells less."""
    points = settings.n_particles * settings.n_repeats
    return int(points * min(max(4000 / size, 1), 16))


# --- Exact draws or SMC.

LEAST_ACCEPTANCE = 0.1  # below this rate SMC gives more effective draws a second; set by hand
