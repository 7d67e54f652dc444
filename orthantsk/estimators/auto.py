"""The estimator that chooses its method. The functions and the probit models call it."""

from typing import Any

from orthantsk._docs import completed_from
from orthantsk._engine.settings import AUTO, Settings
from orthantsk._engine.stacks import replace
from orthantsk._typing import Seed
from orthantsk.estimators.probability import SMCEstimator

__all__ = ["AutoEstimator"]


@completed_from(SMCEstimator)
class AutoEstimator(SMCEstimator):
    """The cheapest method that is accurate enough, chosen for each problem.

    This is the estimator to use by default, and `logcdf` returns its `log_prob`. It takes a
    quadrature where one applies and costs about as little as a simulation with these parameters.
    Under a loose `rtol` it takes expectation propagation, if that method's error figure meets it.
    Otherwise it is `SMCEstimator`. `Estimate.method` and `Estimate.reason` say which it took, and
    why. With ``tilt=None`` it is always the paper's algorithm.

    Parameters
    ----------
    smooth : bool, default=False
        Make the value a smooth function of the problem's numbers, and `gradient` its derivative, as
        an optimiser or a sampler needs. No choice then depends on those numbers. A simulation runs
        in doubles on a dense covariance, with four times `n_particles` and no resampling. There can
        be no `rtol`, and `random_state=None` means 0.

    Examples
    --------
    >>> import numpy as np
    >>> from orthantsk import AutoEstimator
    >>> result = AutoEstimator().estimate((np.eye(9) + 1) / 2, lower=0)
    >>> round(result.prob, 10), result.method
    (0.1, 'factors')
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
        smooth: bool = False,
    ) -> None:
        super().__init__(
            n_particles=n_particles,
            n_repeats=n_repeats,
            rtol=rtol,
            max_points=max_points,
            tilt=tilt,
            reorder=reorder,
            qmc=qmc,
            ess_threshold=ess_threshold,
            resampling=resampling,
            move=move,
            alpha=alpha,
            block_size=block_size,
            n_moves=n_moves,
            n_jobs=n_jobs,
            random_state=random_state,
            verbose=verbose,
        )
        self.smooth = smooth

    def _migrate(self, state: dict[str, Any], found: int) -> None:
        super()._migrate(state, found)
        if found < 9:
            state["smooth"] = False

    def _checked_settings(self) -> Settings:
        settings = super()._checked_settings()
        return settings if settings.tilt is None else replace(settings, policy=AUTO)
