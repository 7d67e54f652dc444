"""What the engine is asked to do. The estimators check these values first."""

from dataclasses import dataclass, replace

# The policies: which kinds of method an estimator lets `select.py` choose among.
POLICIES = AUTO, SIMULATION, QUADRATURE, PROPAGATION = "auto", "simulation", "quadrature", "ep"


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
    """Whether two simulations are compared at equal points, rather than in equal time."""
    policy: str = SIMULATION


DEFAULT_SMC = Settings(ess_threshold=0.5, move="gibbs")
AUTOMATIC = replace(DEFAULT_SMC, policy=AUTO)
