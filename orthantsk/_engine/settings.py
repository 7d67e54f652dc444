"""What the engine is asked to do. The estimators check these values first."""

from dataclasses import dataclass, replace


@dataclass(frozen=True, kw_only=True)
class Settings:
    """None stands for an automatic choice in `alpha`, `block_size` and `n_moves`."""

    n_particles: int = 1024
    n_repeats: int = 10
    rtol: float | None = None
    max_points: int = 10_000_000
    tilt: str | None = "auto"
    reorder: bool = True
    qmc: bool = True
    ess_threshold: float = 0.0
    resampling: str = "systematic"
    move: str | None = None
    alpha: float | None = None
    block_size: int | None = None
    n_moves: int | None = None
    complement: bool = False
    """Whether the chance wanted is that of leaving the box."""
    equal_points: bool = False
    """Whether a route is chosen for its error from so many points, rather than in so much time."""
    quadrature: str = "bivariate"
    """Where it replaces simulation: up to "bivariate", where it is "cheaper", or "always"."""


DEFAULT_SMC = Settings(ess_threshold=0.5, move="gibbs")
AUTOMATIC = replace(DEFAULT_SMC, quadrature="cheaper")
