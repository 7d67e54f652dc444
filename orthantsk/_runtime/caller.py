"""Warnings that point at the user's line, however deep in the package they arise."""

import inspect
import os
import warnings
from pathlib import Path

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, stacklevel = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, stacklevel = frame.f_back, stacklevel + 1
    warnings.warn(message, category, stacklevel=stacklevel)


def warn_of_convergence(message: str) -> None:
    """With scikit-learn's `ConvergenceWarning`, which is loaded only if there is need."""
    from sklearn.exceptions import ConvergenceWarning

    warn(message, ConvergenceWarning)
