"""Boxes in at most three dimensions, for the kernel in `_kernels/small.pyx`."""

from __future__ import annotations

from dataclasses import dataclass

from orthantsk._engine.methods.quadrature.forms import CORRELATION_ROUNDING, Form
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.laws.student import Student
from orthantsk._kernels import small
from orthantsk._kernels.student import log_rectangles
from orthantsk._typing import Array, Poll


@dataclass(frozen=True, kw_only=True)
class SmallForm(Form):
    """At most three dimensions."""

    corr: Array

    @classmethod
    def of(cls, box: Box) -> SmallForm:
        return cls(lower=box.lower, upper=box.upper, width=box.width, law=box.law, corr=box.cov)

    def direct_log_probs(self) -> Array | None:
        if isinstance(self.law, Student) and self.corr.shape[1] == 2:
            return log_rectangles(self.limits, self.corr[:, 0, 1], self.law.df)
        return None

    def _integrals(self, scales: Array, complement: bool, poll: Poll) -> Array:
        return small.log_probs(
            self.limits, self.corr, scales, complement, CORRELATION_ROUNDING, poll
        )
