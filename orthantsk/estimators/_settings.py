"""From an estimator's parameters to the engine's settings."""

from typing import Any

from orthantsk._engine.methods.sequential.moves.repeat import MOVES
from orthantsk._engine.methods.sequential.resampling import SCHEMES
from orthantsk._engine.settings import Settings
from orthantsk._input import parameters
from orthantsk.estimators._frozen import has_state


def _require_fixed_points(given: dict[str, Any]) -> None:
    if given["rtol"] is not None:
        raise ValueError(
            "A smooth value cannot have an rtol, which would change the number of points from call "
            "to call. Set n_particles, or call freeze, which chooses that number once."
        )
    if has_state(given["random_state"]):
        raise ValueError(
            "A smooth value needs the same points in every call, so random_state cannot be a "
            "generator. Draw an integer from it."
        )


def settings_of(estimator: Any) -> Settings:
    """Check the parameters. If the estimator's class lacks one, that feature is switched off."""
    given = vars(estimator)
    checked: dict[str, Any] = {
        name: parameters.count(name, given[name])
        for name in ("n_particles", "n_repeats", "max_points")
    }
    checked |= {name: parameters.flag(name, given[name]) for name in ("reorder", "qmc")}
    checked["tilt"] = parameters.choice("tilt", given["tilt"], ("auto", "ep", "minimax", None))
    if given["rtol"] is not None:
        checked["rtol"] = parameters.positive("rtol", given["rtol"])
    if "ess_threshold" in given:
        checked["ess_threshold"] = parameters.number(
            "ess_threshold", given["ess_threshold"], 0, 1, "a fraction of n_particles, from 0 to 1"
        )
        checked["resampling"] = parameters.choice("resampling", given["resampling"], SCHEMES)
    if "move" in given:
        checked["move"] = parameters.choice("move", given["move"], MOVES)
        if not parameters.is_auto(given["alpha"]):
            checked["alpha"] = parameters.number(
                "alpha", given["alpha"], 0, 1, '"auto" or from 0 to 1'
            )
        for name in ("block_size", "n_moves"):
            if not parameters.is_auto(given[name]):
                checked[name] = parameters.count(name, given[name], ' or "auto"')
    if parameters.flag("smooth", given.get("smooth", False)) or "_frozen_for" in given:
        _require_fixed_points(given)
        checked["smooth"] = True
    return Settings(**checked)
