"""All that a fit needs to know of the data and the model."""

from __future__ import annotations

from dataclasses import dataclass

from orthantsk._typing import Array
from orthantsk.probit._data.sample import Sample
from orthantsk.probit._model.dependence import Dependence
from orthantsk.probit._model.design import Design
from orthantsk.probit._model.random_effects import RandomTerms
from orthantsk.probit._model.structure import Block


@dataclass(frozen=True, kw_only=True)
class Specification:
    """From here on, no code knows which public model it serves."""

    sample: Sample
    group_labels: Array | None
    """Of the sample's groups, if it has any."""
    design: Design
    blocks: list[Block]
    """They make up the covariance, as in `Structure`."""
    effects: RandomTerms
    cov_type: str
    note: str
    """Tells the reader of a summary what the coefficients mean."""
    shrinkage: float = 0
    dependence: Dependence | None = None
    """How the rows depend on one another, unless they form independent units."""
