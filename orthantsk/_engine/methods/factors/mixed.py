"""A stack in which some matrices have one factor, and others have two or three."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np

from orthantsk._engine.methods.factors.one import FactorForm
from orthantsk._engine.methods.factors.several import SeveralFactorsForm
from orthantsk._engine.methods.quadrature.forms import Form
from orthantsk._engine.model.box import Box
from orthantsk._engine.stacks import replace
from orthantsk._typing import Array, Poll


@dataclass(frozen=True, kw_only=True)
class MixedForm(Form):
    """Both forms are of the whole stack. Its own limits and law override theirs."""

    one: FactorForm
    several: SeveralFactorsForm

    @classmethod
    def of(cls, one: FactorForm, several: SeveralFactorsForm) -> MixedForm:
        shared = {field.name: getattr(one, field.name) for field in fields(Form)}
        return cls(one=one, several=several, **shared)

    @property
    def misfit(self) -> Array:
        return np.minimum(self.one.misfit, self.several.misfit)

    @property
    def has_several(self) -> Array:
        return np.asarray(self.one.misfit == np.inf)

    def _parts(self) -> Iterator[tuple[Array, FactorForm | SeveralFactorsForm]]:
        shared = {field.name: getattr(self, field.name) for field in fields(Form)}
        if len(rows := np.flatnonzero(~self.has_several)):
            yield rows, replace(self.one, **shared).take(rows)
        if len(rows := np.flatnonzero(self.has_several)):
            yield rows, replace(self.several, **shared).take(rows)

    def _integrals(self, scales: Array, complement: bool, poll: Poll) -> Array:
        found = np.empty((2, *scales.shape))
        for rows, form in self._parts():
            found[:, rows] = form.log_probs(scales[rows], complement, poll)
        return found

    def derivatives(self, poll: Poll) -> tuple[Array, Array]:
        n, size = self.lower.shape
        table, error = np.empty((2, n, 3 + size, size))
        for rows, form in self._parts():
            table[rows], error[rows] = form.derivatives(poll)
        return table, error

    def cost(self, box: Box, poll: Poll) -> Array:
        work = np.empty(len(box))
        for rows, form in self._parts():
            work[rows] = form.cost(box.take(rows), poll)
        return work
