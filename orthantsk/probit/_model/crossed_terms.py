"""The specification of a model whose `random` is a dict: the terms of each of its groupings."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from orthantsk._input import parameters
from orthantsk._typing import Array
from orthantsk.probit._data.groupings import labels_by_grouping
from orthantsk.probit._data.relatedness import Relatedness, read_relatedness
from orthantsk.probit._data.sample import Sample
from orthantsk.probit._data.size import require_rows
from orthantsk.probit._data.training import TrainingData
from orthantsk.probit._model.covariances import Unstructured
from orthantsk.probit._model.crossed import Crossed, Grouping
from orthantsk.probit._model.design import Design
from orthantsk.probit._model.model import Parts
from orthantsk.probit._model.random_effects import (
    COVARIANCES,
    RandomEffects,
    RandomTerms,
    random_terms,
)
from orthantsk.probit._model.specification import Specification
from orthantsk.probit._model.structure import Block, Entry


def terms_by_grouping(random: Mapping[Any, Any], design: Design, df: Any) -> dict[Any, RandomTerms]:
    if not random or any(terms is None for terms in random.values()):
        parameters.refuse("random", random, "a dict with a list of terms for each grouping")
    if len(design.outcomes) > 1:
        raise ValueError(
            "With a dict for random, y must be a single outcome. Stack the outcomes as rows, or "
            "give random a list, for one grouping."
        )
    return {name: random_terms(terms, design, df) for name, terms in random.items()}


def joined_terms(terms: dict[Any, RandomTerms], related: dict[Any, Relatedness]) -> RandomTerms:
    """Those of all the groupings, one after another."""
    names = {name: one.names for name, one in terms.items()}
    columns = np.hstack([one.columns for one in terms.values()])
    return RandomTerms(
        [x for own in names.values() for x in own], columns, by_grouping=names, related=related
    )


class CrossedEffects(Block):
    """The groupings' covariances, along the diagonal of one matrix."""

    def __init__(self, blocks: dict[Any, RandomEffects], scales: list[float]) -> None:
        self.blocks, self.units, self.reported, start = blocks, np.sqrt(scales), [], 0
        for name, block in blocks.items():
            for label, part, place in block.reported:
                label = label.replace("[", f"[{name}: ", 1)
                self.reported.append(Entry(label, part, tuple(start + k for k in place)))
            start += block.size

    def parts(self, theta: Array) -> Parts:
        ends = np.cumsum([len(block.reported) for block in self.blocks.values()])
        each = zip(self.blocks.values(), np.split(theta, ends[:-1]), self.units)
        root = block_diag(*(block.parts(own)["effect_root"] / unit for block, own, unit in each))
        return {"random_covariance": root @ root.T, "effect_root": root}

    def boundary(self) -> Array:
        return np.concatenate([block.boundary() for block in self.blocks.values()])


def _copies(data: TrainingData, rows: Sample) -> Array:
    """The rows that have an outcome, each as often as its weight says."""
    if data.clusters is not None or data.cov_type not in ("auto", "hessian"):
        raise ValueError(
            "With a dict for random, no rows are independent of the others, so standard errors "
            "come from the Hessian. Leave out clusters and cov_type."
        )
    if (data.weights != np.round(data.weights)).any():
        raise ValueError("With a dict for random, sample_weight counts rows, so it must be whole.")
    counts = data.weights * ~rows.is_blank()
    require_rows((int(counts.sum()), rows.X.shape[1]), 1)
    return np.arange(len(counts)).repeat(counts.astype(np.intp))


def _check_identified(
    groupings: dict[Any, Grouping],
    terms: dict[Any, RandomTerms],
    sample: Sample,
) -> None:
    counts = {name: len(np.unique(one.codes)) for name, one in groupings.items()}
    for name, count in counts.items():
        if count == 1:
            raise ValueError(f"groups[{name!r}] has a single level; random effects need several.")
    unrelated = [name for name, one in groupings.items() if one.precision.nnz == len(one.labels)]
    for name in unrelated:
        if counts[name] == len(sample.X) and sample.X.shape[1] in terms[name].columns:
            raise ValueError(
                f"Every level of groups[{name!r}] has a single row, and none is related to "
                "another, so a random intercept cannot be told from the error."
            )
    for first, second in combinations(unrelated, 2):
        pairs = groupings[first].codes.astype(np.int64) * len(groupings[second].labels)
        n_pairs = len(np.unique(pairs + groupings[second].codes))
        if counts[first] == counts[second] == n_pairs and {*terms[first].names} & {
            *terms[second].names
        }:
            raise ValueError(
                f"groups[{first!r}] and groups[{second!r}] group the rows in the same way, so "
                "their variances cannot be told apart. Drop one."
            )


def specify_crossed(
    params: Any, data: TrainingData, rows: Sample, design: Design, note: str
) -> Specification:
    """`params` has the estimator's `random`, `random_covariance`, `serial` and `df`."""
    terms = terms_by_grouping(params.random, design, params.df)
    kind = parameters.choice("random_covariance", params.random_covariance, COVARIANCES)
    if params.serial is not None:
        raise ValueError('serial="ar1" needs a single grouping, so give random a list.')
    labels = labels_by_grouping(data.groups, list(terms), len(rows.X))
    related, kept = read_relatedness(data.relatedness, labels), _copies(data, rows)
    sample = rows.take(kept)
    groupings = {
        name: Grouping.of(name, labels[name][kept], related[name], len(one.names))
        for name, one in terms.items()
    }
    _check_identified(groupings, terms, sample)
    blocks = {name: RandomEffects(one, sample, kind == "diagonal") for name, one in terms.items()}
    scales = [one.scale for one in related.values()]
    return Specification(
        sample=sample,
        group_labels=None,
        design=design,
        blocks=[Unstructured(design.outcomes), CrossedEffects(blocks, scales)],
        effects=joined_terms(terms, related),
        cov_type="hessian",
        note=note,
        dependence=Crossed(groupings),
    )
