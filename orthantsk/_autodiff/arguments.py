"""From a wrapper's arguments, in any library's arrays, to a function and its inputs."""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from orthantsk._autodiff.batch import batch_shape, n_own_axes
from orthantsk._autodiff.function import Function
from orthantsk._input import arrays, parameters
from orthantsk._input.labels import LabelledMatrix, Labels, labels_of
from orthantsk._input.laws import scale_laws
from orthantsk._input.scipy_objects import unpack
from orthantsk._input.seeds import key_from
from orthantsk.estimators.auto import AutoEstimator

_LIMITS = ("lower", "upper")


class Library(NamedTuple):
    """What `prepare` needs to know of JAX or PyTorch."""

    module: Any
    """The array module, which has NumPy's `stack`, `diag` and `broadcast_to`."""
    tensor: type
    widened: Callable[[Any], Any]
    """From a tensor or an array to a tensor of the widest real type."""
    is_complex: Callable[[Any], bool]
    is_traced: Callable[[Any], bool] = lambda tensor: False
    """Whether a tensor stands for values to come, about which an error could not be caught."""


def tensors_in(value: Any, library: Library) -> list[Any]:
    """The value if it is a tensor, or those in a nested list such as ``[[1, rho], [rho, 1]]``."""
    if isinstance(value, list | tuple):
        return [tensor for part in value for tensor in tensors_in(part, library)]
    return [value] if isinstance(value, library.tensor) else []


def _numbers(name: str, value: Any, library: Library) -> Any:
    """A tensor if `value` holds any. Constants stay in NumPy, where they keep all their digits."""
    if isinstance(value, library.tensor):
        if library.is_complex(value):
            raise ValueError(f"{name} must hold real numbers, but it is complex.")
        return library.widened(value)
    if not tensors_in(value, library):
        return arrays.converted(name, value)
    parts = [library.widened(_numbers(name, part, library)) for part in value]
    if len({part.shape for part in parts}) > 1:
        raise ValueError(f"{name} must be a rectangular array, but its parts differ in shape.")
    return library.module.stack(parts)


def _by_label(given: dict[str, Any]) -> dict[str, Any]:
    """The arguments, with any tables among them in one order, as `OrthantProblem` has it."""
    labels, cov = Labels(), given["cov"]
    if len(names := labels_of(cov) or []) > 1:
        cov = labels.square("cov", cov if len(cov.shape) == 2 else LabelledMatrix(cov, names))
    return {name: cov if name == "cov" else labels.align(name, x) for name, x in given.items()}


def _in_full(name: str, value: Any, size: int, library: Library) -> Any:
    """A vector or a matrix with `size` coordinates, by the conventions of `orthantsk.logcdf`."""
    module, shape = np if isinstance(value, np.ndarray) else library.module, tuple(value.shape)
    if name == "cov" and (size == 0 or (len(shape) > 1 and shape[-2] != size)):
        raise ValueError(f"cov must be a non-empty square matrix, but its shape is {shape}.")
    if not shape or (shape[-1] == 1 and size > 1):
        value = module.broadcast_to(value, (*shape[:-1], size))
    elif shape[-1] != size:
        if size == 1 and name in _LIMITS:  # in one dimension, every entry is a separate limit
            return value[..., None]
        raise ValueError(f"{name} has length {shape[-1]}, but the dimension is {size}.")
    return module.diag(value) if name == "cov" and len(shape) < 2 else value


def _seed(random_state: Any) -> int:
    if random_state is None:
        return 0
    if isinstance(random_state, np.random.SeedSequence):
        return key_from(random_state)
    if isinstance(random_state, Integral) and int(random_state) >= 0:
        return int(random_state)
    raise ValueError(
        "random_state must be None, a non-negative integer or a SeedSequence, so that the same "
        f"arguments give the same value; got {random_state!r}. From a generator, draw an integer."
    )


def prepare(
    library: Library, kind: type[Function], arguments: dict[str, Any], static: dict[str, Any]
) -> tuple[Function, dict[str, Any]]:
    """The function that the static arguments fix, and its arrays under the problem's names.

    The arrays are reshaped by the library, which thus takes their gradients back to the caller's
    shapes. They all get the same number of batch axes, so that `vmap` can put another in front.
    """
    for name, value in static.items():
        if tensors_in(value, library):
            raise TypeError(
                f"{name} is static and has no derivative: pass plain numbers, not a tensor."
            )
    options = dict(static)  # what remains after the pops below is the estimator's options
    repair = parameters.flag("repair", options.pop("repair", False))
    cov = 1.0 if arguments["cov"] is None else arguments["cov"]
    cov, mean, df = unpack(cov, arguments["mean"], options.pop("df", None))
    given = arguments | {"cov": cov, "mean": 0.0 if mean is None else mean}
    if given.get("lower", 0) is None:
        given["lower"] = -math.inf
    if (noncentrality := options.pop("noncentrality", None)) is not None:
        given["noncentrality"] = noncentrality

    # Checked now, since under `jit` a later error would come wrapped in one of JAX's.
    seed, df = _seed(options.pop("random_state", None)), scale_laws(df, None)
    invalid = parameters.choice("invalid", options.pop("invalid", None), (None, "raise", "nan"))
    is_traced = any(map(library.is_traced, tensors_in(list(given.values()), library)))
    found = {name: _numbers(name, value, library) for name, value in given.items()}
    is_exact = kind.is_exact_if_independent and found["cov"].ndim < 2
    # An rtol asks for the number of points to change, which no smooth value can do.
    smooth = options.pop("smooth", options.get("rtol") is None and not is_exact)
    function = kind(
        df=None if isinstance(df, np.ndarray) else df,
        repair=repair,
        seed=seed,
        options=tuple(options.items()),
        smooth=AutoEstimator(**options, smooth=smooth)._checked_settings().smooth,
        gives_nan=is_traced if invalid is None else invalid == "nan",
    )

    floor = {"floor": found.pop("floor")} if given.pop("floor", None) is not None else {}
    if found["cov"].ndim > 1:
        size = found["cov"].shape[-1]
    else:
        size = arrays.common_length(x.shape for name, x in found.items() if name not in _LIMITS)
    if size > 1 and any(labels_of(value) for value in given.values()):
        found = {name: _numbers(name, value, library) for name, value in _by_label(given).items()}
    found = {name: _in_full(name, value, size, library) for name, value in found.items()}
    found |= floor
    if isinstance(df, np.ndarray):
        found["df"] = df
    n_axes = len(batch_shape(found))
    return function, {
        name: value[(None,) * (n_axes + n_own_axes(name) - value.ndim) + (...,)]
        for name, value in found.items()
    }
