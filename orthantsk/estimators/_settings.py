"""From an estimator's parameters to the engine's settings."""

from typing import Any

from .. import _params
from .._engine.moves import MOVES
from .._engine.resampling import SCHEMES
from .._engine.settings import Settings


def settings_of(estimator: Any) -> Settings:
    """Check the parameters. One that the estimator's class lacks switches its part off."""
    given = vars(estimator)
    checked: dict[str, Any] = {
        name: _params.count(name, given[name])
        for name in ("n_particles", "n_repeats", "max_points")
    }
    checked |= {name: _params.flag(name, given[name]) for name in ("reorder", "qmc")}
    checked["tilt"] = _params.choice("tilt", given["tilt"], ("auto", "ep", "minimax", None))
    if given["rtol"] is not None:
        checked["rtol"] = _params.positive("rtol", given["rtol"])
    if "ess_threshold" in given:
        checked["ess_threshold"] = _params.number(
            "ess_threshold", given["ess_threshold"], 0, 1, "a fraction of n_particles, from 0 to 1"
        )
        checked["resampling"] = _params.choice("resampling", given["resampling"], SCHEMES)
    if "move" in given:
        checked["move"] = _params.choice("move", given["move"], MOVES)
        if not _params.is_auto(given["alpha"]):
            checked["alpha"] = _params.number(
                "alpha", given["alpha"], 0, 1, '"auto" or from 0 to 1'
            )
        for name in ("block_size", "n_moves"):
            if not _params.is_auto(given[name]):
                checked[name] = _params.count(name, given[name], ' or "auto"')
    return Settings(**checked)
