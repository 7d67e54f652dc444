"""Random coefficients: which they are, and their covariance."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from orthantsk._input import parameters
from orthantsk._input.laws import scale_law
from orthantsk._typing import Array
from orthantsk.probit._data.events import contrasts, involved
from orthantsk.probit._data.relatedness import Relatedness
from orthantsk.probit._data.sample import Sample
from orthantsk.probit._model.design import Design
from orthantsk.probit._model.model import Model, Parts, effect_design, panel_columns
from orthantsk.probit._model.structure import Block, Unidentified, entries, never_together, triangle

_START = 0.5  # the deviation that each effect adds to a typical event, at theta = 0
_COLLINEAR = 1e-12
COVARIANCES = ("unstructured", "diagonal")


def _terms(term: Any, design: Design) -> dict[str, Array]:
    """The effects that one item of `random` stands for, each with its column in every utility."""
    slots, is_name = design.slots, isinstance(term, str)
    if is_name and term in design.names[: design.n_shared]:
        uses = slots == design.names.index(term)
        return {term: np.where(uses.any(axis=1), uses.argmax(axis=1), -1)}
    if is_name and term == "intercept" and term not in design.columns.names:
        column = slots.shape[1] - 1
        if design.shares_constant:
            return {term: np.full(len(slots), column)}
    else:
        column, term = design.columns.position("random", term), None
        if column not in design.own_columns:
            raise ValueError(
                f"random names the column {design.columns.names[column]!r}, which has no "
                "coefficient of its own. If it is in shared, give its name there."
            )
    name = term or design.columns.names[column]
    own = [j for j in range(len(slots)) if j != design.base]
    labels = [name if len(own) == 1 else f"{name}[{design.outcomes[j]}]" for j in own]
    return {x: np.where(np.arange(len(slots)) == j, column, -1) for x, j in zip(labels, own)}


@dataclass(frozen=True)
class RandomTerms:
    """Which random effects a model has, if any."""

    names: list[str]
    columns: Array
    """As `Model.effect_columns`."""
    is_panel: bool = False
    """Whether they are the alternatives' intercepts in a panel that names no `random`."""
    by_grouping: dict[Any, list[str]] | None = None
    """The `names` again, if `random` is a dict."""
    related: dict[Any, Relatedness] | None = None
    """Of each of those groupings' levels."""

    @property
    def units(self) -> Array | float:
        """As `Model.effect_units`."""
        if self.by_grouping is None or self.related is None:
            return 1.0
        scales = [one.scale for one in self.related.values()]
        return np.sqrt(scales).repeat([len(names) for names in self.by_grouping.values()])


def panel_terms(design: Design) -> RandomTerms:
    columns = panel_columns(design.slots.shape, design.base or 0)
    return RandomTerms(design.others, columns, is_panel=True)


def random_terms(random: Any, design: Design, df: Any = None) -> RandomTerms:
    """From the estimators' parameters of these names."""
    random = [random] if isinstance(random, str) else random
    if isinstance(random, Mapping):
        raise ValueError("A dict for random, of several groupings, needs a binary or ordered y.")
    if random is not None and (np.ndim(random) != 1 or not len(random)):
        parameters.refuse("random", random, 'None, or a list of "intercept" and names of columns')
    found: dict[str, Array] = {}
    for term in [] if random is None else random:
        terms = _terms(term, design)
        if terms.keys() & found.keys():
            raise ValueError(f"random names {term!r} twice.")
        found |= terms
    columns = np.array(list(found.values()), dtype=int).reshape(len(found), len(design.slots))
    if found and scale_law(df, None) is not None:
        raise ValueError("random effects need normal errors; leave df as None.")
    return RandomTerms(list(found), columns.T)


def _gram(sample: Sample, columns: Array) -> Array:
    """The Gram matrix of the random effects' design, as a mean over the rows' events."""
    weights, gram = sample.robust_weights(), np.zeros((columns.shape[1],) * 2)
    step = max(2**20 // (len(columns) * max(columns.shape)), 1)
    for rows in (slice(start, start + step) for start in range(0, len(weights), step)):
        signs = contrasts(sample.events[rows], len(columns))
        design = signs @ effect_design(sample.X[rows], columns)
        gram += np.tensordot(design * weights[rows, None, None], design, ([0, 1], [0, 1]))
    return gram / weights.sum() / sample.events.shape[1]


class RandomEffects(Block):
    """The covariance is root root', with a root that is linear in theta, so a variance can be 0.

    The root is scaled by the columns, so theta is of order 1 whatever their units are.
    """

    def __init__(self, terms: RandomTerms, sample: Sample, diagonal: bool) -> None:
        names = terms.names
        self.part, label = ("random_covariance", "random_cov")
        if terms.is_panel:
            self.part, label = ("effect_covariance", "effect_cov")
        self.size, self.diagonal = len(names), diagonal
        self.reported = [
            entry
            for entry in entries(self.part, label, names, 0)
            if not diagonal or entry.place[0] == entry.place[1]
        ]
        gram = _gram(sample, terms.columns)
        unit = np.sqrt(np.diag(gram))
        if not unit.all():
            raise ValueError(f"The column of the random effect {names[unit.argmin()]} is all zero.")
        corr = np.eye(self.size) if diagonal else gram / unit / unit[:, None]
        values, vectors = np.linalg.eigh(corr)
        if values[0] < _COLLINEAR:
            named = [name for name, x in zip(names, vectors[:, 0]) if abs(x) > 0.05]
            raise ValueError(f"The random effects {named} have collinear columns. Drop one.")
        self.scale = np.linalg.cholesky(np.linalg.inv(corr)) / unit[:, None]

    def parts(self, theta: Array) -> Parts:
        change = np.diag(theta) if self.diagonal else triangle(theta, self.size)
        root = self.scale @ (_START * np.eye(self.size) + change)
        return {self.part: root @ root.T, "effect_root": root}

    def unidentified(self, sample: Sample, model: Model) -> list[Unidentified]:
        """The covariance of two outcomes' own effects, if no group has both."""
        if self.diagonal or model.base is not None:
            return []
        uses, shown = model.effect_columns >= 0, np.zeros((sample.n_units, self.size), dtype=bool)
        np.logical_or.at(
            shown, np.asarray(sample.groups), involved(sample.events, len(uses)) @ uses
        )
        owners = uses.argmax(axis=0).tolist()
        return [
            Unidentified((owners[a], owners[b]), self._unit_vector((a, b)))
            for a, b in never_together(shown)
        ]

    def boundary(self) -> Array:
        rows, columns = np.tril_indices(self.size)
        on_diagonal = np.full(self.size, True) if self.diagonal else rows == columns
        return np.where(on_diagonal, -_START, np.nan)


def effects_block(terms: RandomTerms, sample: Sample, random_covariance: Any) -> RandomEffects:
    """The covariance of the effects, if the sample's groups can determine one."""
    kind = parameters.choice("random_covariance", random_covariance, COVARIANCES)
    if sample.groups is None:
        raise ValueError(
            "random needs to know each row's group: fit(X, y, groups=...). In a search or a "
            "cross-validation, call sklearn.set_config(enable_metadata_routing=True) first."
        )
    has_intercept = (terms.columns == sample.X.shape[1]).any()
    if has_intercept and sample.n_units == len(sample.X):
        raise ValueError(
            "Every group has a single row, so there is no panel, and a random intercept cannot "
            "be told from the error. Check groups, or omit them."
        )
    if sample.n_units == 1 and not terms.is_panel:
        raise ValueError("groups has a single label; random effects need several groups.")
    return RandomEffects(terms, sample, diagonal=kind == "diagonal")
