"""The three estimators of a probability: one loop, with more of its parts switched on."""

from orthantsk._docs import completed_from
from orthantsk._typing import Seed
from orthantsk.estimators._base import BaseOrthantEstimator

__all__ = ["GHKEstimator", "ParticleFilterEstimator", "SMCEstimator"]


class GHKEstimator(BaseOrthantEstimator):
    """The Geweke-Hajivassiliou-Keane simulator: sequential importance sampling.

    Its `prob` is unbiased, and its memory does not grow with the number of points. Without a tilt
    its weights collapse on hard problems, and it then warns.

    Parameters
    ----------
    n_particles : int, default=1024
        Points in each repeat. Powers of two suit the quasi-random points best.
    n_repeats : int, default=10
        Repeats, whose probabilities are averaged and whose spread gives the error. With a tilt, a
        multiple of 10 is best: each ten then fill one another's gaps, and are not independent.
    rtol : float, optional
        Double the points until ``std_error <= rtol``, keeping the work already done.
    max_points : int, default=10_000_000
        The cap on points for each problem under `rtol`. Reaching it gives a warning.
    tilt : {"auto", "ep", "minimax", None}, default=None
        How the proposal looks ahead at later constraints: by expectation propagation, by minimax
        tilting, by whichever suits the problem, or not at all.
    reorder : bool, default=True
        Take the hardest constraints first.
    qmc : bool, default=True
        Use quasi-random points: a shifted lattice, or scrambled Sobol points.
    n_jobs : int, optional
        joblib workers, for the repeats or the rows of a batch. The answer does not depend on it.
    random_state : int, RandomState, Generator, BitGenerator or SeedSequence, optional
        A seed gives the same answer on every call. A generator advances.
    verbose : int, default=0
        Show a progress bar.

    Attributes
    ----------
    problem_ : OrthantProblem or list of OrthantProblem
        What was fitted.
    estimate_ : Estimate
        The probability, with its error and diagnostics.
    log_prob_, prob_, std_error_ : float or ndarray
        Those of `estimate_`.
    particles_ : ndarray of shape (n_repeats * n_particles, d)
        For a single problem, a weighted sample of its truncated law, made on first use.
    weights_ : ndarray of shape (n_repeats * n_particles,)
        They sum to 1.

    References
    ----------
    J. Ridgway (2016). Computation of Gaussian orthant probabilities in high dimension.

    Z. Botev (2017). The normal law under linear restrictions: simulation and estimation via
    minimax tilting.

    A. Owen, Y. Maximov and M. Chertkov (2019). Importance sampling the union of rare events with
    an application to power systems analysis.

    Examples
    --------
    >>> import numpy as np
    >>> from orthantsk import GHKEstimator
    >>> round(GHKEstimator(random_state=0).estimate((np.eye(9) + 1) / 2, lower=0).prob, 3)
    0.1
    """

    def __init__(
        self,
        *,
        n_particles: int = 1024,
        n_repeats: int = 10,
        rtol: float | None = None,
        max_points: int = 10_000_000,
        tilt: str | None = None,
        reorder: bool = True,
        qmc: bool = True,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.n_particles = n_particles
        self.n_repeats = n_repeats
        self.rtol = rtol
        self.max_points = max_points
        self.tilt = tilt
        self.reorder = reorder
        self.qmc = qmc
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose


@completed_from(GHKEstimator)
class ParticleFilterEstimator(BaseOrthantEstimator):
    """GHK with resampling, which suits Markov problems. Its `prob` is unbiased.

    Parameters
    ----------
    tilt : {"auto", "ep", "minimax", None}, default="auto"
        How the proposal looks ahead at later constraints: by whichever suits the problem, by
        expectation propagation, by minimax tilting, or not at all, as in the paper.
    ess_threshold : float, default=0.5
        Resample when the effective sample size falls below this fraction of `n_particles`: never
        at 0, and at every step at 1.
    resampling : {"systematic", "stratified", "residual", "multinomial"}, default="systematic"
        How the ancestors are drawn.

    Examples
    --------
    >>> from orthantsk import ParticleFilterEstimator
    >>> from orthantsk.datasets import make_ar1
    >>> round(ParticleFilterEstimator(random_state=0).estimate(make_ar1(200)).log_prob, 1)
    -46.8
    """

    def __init__(
        self,
        *,
        n_particles: int = 1024,
        n_repeats: int = 10,
        rtol: float | None = None,
        max_points: int = 10_000_000,
        tilt: str | None = "auto",
        reorder: bool = True,
        qmc: bool = True,
        ess_threshold: float = 0.5,
        resampling: str = "systematic",
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.n_particles = n_particles
        self.n_repeats = n_repeats
        self.rtol = rtol
        self.max_points = max_points
        self.tilt = tilt
        self.reorder = reorder
        self.qmc = qmc
        self.ess_threshold = ess_threshold
        self.resampling = resampling
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose


@completed_from(ParticleFilterEstimator)
class SMCEstimator(BaseOrthantEstimator):
    """Sequential Monte Carlo: the particle filter, with a Markov move after each resampling.

    From three dimensions on it always simulates. `AutoEstimator` is exact where it can be.

    Parameters
    ----------
    move : {"gibbs", "hmc", "overrelax", "block"}, default="gibbs"
        A Gibbs sweep, an exact Hamiltonian trajectory, an overrelaxed Metropolis step, or a Gibbs
        sweep of the latest coordinates. Chains and factors need no move, and get none. Kernels and
        other sparse precisions always get Gibbs sweeps.
    alpha : float or "auto", default="auto"
        The autocorrelation of the overrelaxed proposal. "auto" aims at 30% acceptance.
    block_size : int or "auto", default="auto"
        Coordinates in the block move. "auto" is twice the square root of the dimension, and at
        least 10.
    n_moves : int or "auto", default="auto"
        Moves after each resampling. "auto" repeats them until the distance travelled settles, on
        at most the latest 256 coordinates. Under the tilts "auto" and "ep" it makes one move on
        the latest 32, unless resampling is frequent. On a kernel or a sparse precision it makes one
        sweep of the values that will soon be read, if resampling has worn them thin.

    Examples
    --------
    >>> from orthantsk import SMCEstimator
    >>> from orthantsk.datasets import make_cauchy
    >>> result = SMCEstimator(random_state=0).estimate(make_cauchy(130))
    >>> round(result.log_prob, 1), result.reliable
    (-101.5, True)
    """

    def __init__(
        self,
        *,
        n_particles: int = 1024,
        n_repeats: int = 10,
        rtol: float | None = None,
        max_points: int = 10_000_000,
        tilt: str | None = "auto",
        reorder: bool = True,
        qmc: bool = True,
        ess_threshold: float = 0.5,
        resampling: str = "systematic",
        move: str = "gibbs",
        alpha: float | str = "auto",
        block_size: int | str = "auto",
        n_moves: int | str = "auto",
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.n_particles = n_particles
        self.n_repeats = n_repeats
        self.rtol = rtol
        self.max_points = max_points
        self.tilt = tilt
        self.reorder = reorder
        self.qmc = qmc
        self.ess_threshold = ess_threshold
        self.resampling = resampling
        self.move = move
        self.alpha = alpha
        self.block_size = block_size
        self.n_moves = n_moves
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
