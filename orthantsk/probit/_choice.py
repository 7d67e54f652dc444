"""What choices and rankings share: only differences between utilities count."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from orthantsk._input import parameters
from orthantsk._input.matrices import accept
from orthantsk._typing import Array
from orthantsk.probit._covariances import Differences
from orthantsk.probit._design import Design
from orthantsk.probit._inference import WithInference
from orthantsk.probit._known import first_length
from orthantsk.probit._labels import labels_in, position_of, tied_columns
from orthantsk.probit._model import Parts


class BaseChoice(WithInference):
    base: Any
    scale_by: Any
    covariance: str

    def _design(
        self, labels: list[Any], in_doubt: bool = False, reserved: Sequence[int] = ()
    ) -> Design:
        """The last two are as in `tied_columns` and `Design.build`."""
        if len(labels) < 2:
            raise ValueError(
                f"y is constant: it has only one class, {labels}, and needs two or more."
            )
        base = 0 if self.base is None else position_of("base", self.base, labels)
        columns = self._column_names()
        tied = tied_columns(self.shared, labels, columns, True, in_doubt)
        return Design.build(
            list(map(str, labels)), columns, tied, self.fit_intercept, base, reserved
        )

    def _differences(self, labels: list[Any], design: Design) -> Differences:
        kind = parameters.choice("covariance", self.covariance, ("unstructured", "independent"))
        others = [label for j, label in enumerate(labels) if j != design.base]
        if self.scale_by is not None:
            position_of("scale_by", self.scale_by, labels)
        fixed = 0 if self.scale_by is None else position_of("scale_by", self.scale_by, others)
        return Differences(list(map(str, others)), fixed, free=kind == "unstructured")

    def _note(self, design: Design, differences: Differences) -> str:
        others = [name for j, name in enumerate(design.outcomes) if j != design.base]
        return (
            f"Utilities are differences from {design.outcomes[design.base or 0]}; that of "
            f"{others[differences.fixed]} has an error of variance 2."
        )

    def _known_labels(self, labels: Any, covariance: Any, *sized: Any) -> Array:
        """The given labels, those in `shared`, or 0, 1, ... for as many as the parameters imply."""
        if labels is not None:
            if len(set(labels)) != len(labels):
                raise ValueError(f"The alternatives' labels must be distinct; got {labels!r}.")
            return np.array(labels)
        size, named = first_length(self.shared, *sized), labels_in(self.shared)
        if size is None and covariance is None:
            raise ValueError("Pass coef, intercept or covariance, to count the alternatives.")
        size = len(covariance) + 1 if size is None else size
        return np.array(sorted(named)) if len(named) == size else np.arange(size)

    def _known_differences(self, size: int, **matrices: Any) -> Parts:
        """For `size` alternatives."""
        parts: Parts = {"covariance": np.eye(size - 1) + 1}
        for name, value in matrices.items():
            if value is not None:
                parts[name] = accept(name, value).cov
                if parts[name].shape != (size - 1, size - 1):
                    raise ValueError(
                        f"{name} must be {size - 1} x {size - 1}, for differences from the base."
                    )
        return parts
