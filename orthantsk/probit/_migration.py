"""Bringing the pickled state of a probit model up to date; see `orthantsk._storage`."""

from __future__ import annotations

from typing import Any

import numpy as np

from orthantsk.probit._data.columns import dummies_in
from orthantsk.probit._data.levels import outcome_labels
from orthantsk.probit._model.model import panel_columns


def migrate(state: dict[str, Any], found: int, takes_groups: bool) -> None:
    """What every model stores. `found` is the state's format."""
    if "_matrix" in state and "_dummies" not in state:
        kept = state.get("_history")
        state["_dummies"] = None if kept is None else dummies_in(kept["X"])
    if found < 10 and "_matrix" in state:
        state.update(_effect_units=1.0, _related=None)
    if found >= 4:
        return
    if "_matrix" in state:
        n_outcomes = len(state["_matrix"])
        columns = np.zeros((n_outcomes, 0), dtype=int)
        if "effect_covariance_" in state:
            columns = panel_columns(state["_matrix"].shape, state["_base"])
        state.update(_effect_columns=columns, _thresholds=np.zeros(0), _slots=None)
        if takes_groups:
            state["_history"] = None
    if "params_" in state:
        state.update(_entries=[], _notes=[], _checksum=None, _penalised=state["alpha"] > 0)
        state["aic_"] = 2 * len(state["params_"]) - 2 * state["log_likelihood_"]
        if "ar_coef_" not in state:  # a panel did not keep its number of rows
            extra = len(state["params_"]) * (np.log(state["n_units_"]) - 2)
            state["bic_"] = state["aic_"] + float(extra)


def migrate_levels(state: dict[str, Any], found: int) -> None:
    """What the models of binary and ordered outcomes store besides."""
    if found < 4 and "_matrix" in state:
        labels = outcome_labels(state["_columns"], len(state["_matrix"]))
        state["_outcomes"] = list(map(str, labels))
    if "classes_" in state:
        classes = state["classes_"]
        state.setdefault("_levels", classes if isinstance(classes, list) else [classes])
