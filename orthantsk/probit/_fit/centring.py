"""A column far from zero is centred for the fit, and the intercepts are corrected afterwards.

Otherwise such a column is collinear with the constant but for its last digits.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from orthantsk._typing import Array
from orthantsk.probit._data.events import involved
from orthantsk.probit._data.sample import Sample
from orthantsk.probit._model.design import Design

_FAR = 100  # a column's mean over its deviation, from which it is centred
_CONSTANT = 1e13  # the same, from which it is one value up to rounding


def _centres(sample: Sample, design: Design, effect_columns: Array) -> Array:
    """What to subtract from each column: 0 under a random slope, whose origin has a meaning."""
    centres, present = np.zeros(sample.X.shape[1]), involved(sample.events, len(design.slots))
    for a in np.setdiff1d(np.arange(len(centres)), effect_columns):
        # Where its outcomes are absent, a column may hold anything.
        column = sample.X[present[:, design.slots[:, a] >= 0].any(axis=1), a]
        if len(column) and _FAR < abs(column.mean()) / column.std() < _CONSTANT:
            centres[a] = column.mean()
    return centres


def centred(sample: Sample, design: Design, effect_columns: Array) -> tuple[Sample, Array | None]:
    """The sample to fit and, if it differs, the matrix from its coefficients to the user's."""
    n_outcomes, constants = len(design.slots), design.slots[:, -1]
    has_constants = bool(design.threshold_counts) or (constants >= 0).any()
    if not has_constants or (design.shares_constant and n_outcomes > 1):
        return sample, None
    if not (centres := _centres(sample, design, effect_columns)).any():
        return sample, None
    # What each coefficient adds to each utility at the centres.
    offsets = np.zeros((n_outcomes, len(design.names)))
    outcomes, columns = np.nonzero(design.slots[:, :-1] >= 0)
    np.add.at(offsets, (outcomes, design.slots[outcomes, columns]), centres[columns])
    if design.base is not None:
        offsets = offsets - offsets[design.base]
    to_original = np.eye(len(design.names))
    to_original[constants[constants >= 0]] -= offsets[constants >= 0]
    if design.threshold_counts:
        to_original[design.n_slopes :] += offsets.repeat(design.threshold_counts, axis=0)
    return replace(sample, X=sample.X - centres), to_original
