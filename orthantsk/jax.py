"""`logcdf` as a JAX function."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from orthantsk import _autodiff
from orthantsk._typing import Array

try:
    import jax
    import jax.numpy as jnp
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'orthantsk.jax needs the extra "jax": run pip install ".[jax]" in the checkout.',
        name=error.name,
    ) from error

__all__ = ["logcdf"]

_JAX = _autodiff.Library(
    module=jnp,
    tensor=jax.Array,
    widened=lambda value: jnp.asarray(value, dtype=jnp.result_type(float)),
    is_complex=jnp.iscomplexobj,
)


# A double crosses to and from a callback as two 32-bit words. JAX would round it to a single
# wherever x64 is off, as it is in the callback's thread if only the caller's has turned it on.
def _packed(value: Any) -> Any:
    if value.dtype != np.float64:
        return value
    if isinstance(value, np.ndarray):
        return np.ascontiguousarray(value[..., None]).view(np.uint32)
    return jax.lax.bitcast_convert_type(value, np.uint32)


def _unpacked(value: Any) -> Any:
    if value.dtype != np.uint32:
        return value
    if isinstance(value, np.ndarray):
        return np.ascontiguousarray(value).view(np.float64)[..., 0]
    return jax.lax.bitcast_convert_type(value, np.float64)


@dataclass(frozen=True)
class _Callback:
    """Finds "log_prob", and its derivatives in the arguments that are `wanted`."""

    function: _autodiff.LogCdf
    wanted: tuple[str, ...]
    dtype: np.dtype

    def _in_numpy(self, given: dict[str, Any]) -> dict[str, Array]:
        given = {name: np.asarray(x, dtype=float) for name, x in given.items()}
        if self.wanted:
            log_prob, derivatives = self.function.value_and_gradient(given)
        else:
            log_prob, derivatives = self.function.value(given), {}
        found = {"log_prob": log_prob} | {name: derivatives[name] for name in self.wanted}
        with np.errstate(over="ignore"):
            return {name: x.astype(self.dtype) for name, x in found.items()}

    def __call__(self, packed: dict[str, Any]) -> dict[str, Array]:
        found = self._in_numpy({name: _unpacked(np.asarray(x)) for name, x in packed.items()})
        return {name: _packed(x) for name, x in found.items()}

    def apply(self, given: dict[str, Any]) -> dict[str, jax.Array]:
        if not any(isinstance(x, jax.core.Tracer) for x in given.values()):
            # Nothing needs compiling, and errors reach the caller as they are.
            return {name: jnp.asarray(x) for name, x in self._in_numpy(given).items()}
        batch, size = _autodiff.batch_shape(given), given["cov"].shape[-1]
        shapes = {name: batch + (size,) * _autodiff.n_own_axes(name) for name in self.wanted}
        words, dtype = ((2,), np.dtype(np.uint32)) if self.dtype == float else ((), self.dtype)
        results = {
            name: jax.ShapeDtypeStruct(shape + words, dtype)
            for name, shape in (shapes | {"log_prob": batch}).items()
        }
        packed = {name: _packed(x) for name, x in given.items()}
        found = jax.pure_callback(self, results, packed, vmap_method="expand_dims")
        return {name: _unpacked(x) for name, x in found.items()}


def _differentiable(function: _autodiff.LogCdf, given: dict[str, Any]) -> jax.Array:
    constants = {name: x for name, x in given.items() if isinstance(x, np.ndarray)}
    variables = {name: x for name, x in given.items() if name not in constants}
    dtype = jnp.result_type(float)

    @jax.custom_jvp
    def value(variables: dict[str, jax.Array]) -> jax.Array:
        return _Callback(function, (), dtype).apply(constants | variables)["log_prob"]

    @jax.custom_jvp
    def value_and_gradient(variables: dict[str, jax.Array]) -> dict[str, jax.Array]:
        return _Callback(function, tuple(variables), dtype).apply(constants | variables)

    @value.defjvp
    def first_order(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        found, changes = value_and_gradient(*primals), []
        for name, tangent in tangents[0].items():
            # An infinite limit can have an infinite tangent, and 0 times that is NaN.
            terms = found[name] * jnp.where(found[name] == 0, 0, tangent)
            changes.append(terms.sum(axis=tuple(range(-_autodiff.n_own_axes(name), 0))))
        return found["log_prob"], sum(changes)

    @value_and_gradient.defjvp
    def second_order(primals: Any, tangents: Any) -> NoReturn:
        raise NotImplementedError(_autodiff.FIRST_ORDER_ONLY)

    return value(variables)


def logcdf(
    x: Any,
    mean: Any = None,
    cov: Any = 1.0,
    *,
    lower_limit: Any = None,
    df: Any = None,
    repair: bool = False,
    noncentrality: Any = None,
    **options: Any,
) -> jax.Array:
    """`orthantsk.logcdf`, with first derivatives in `x`, `mean`, `cov` and `lower_limit`.

    It works under ``jit``, ``vmap``, ``grad`` and ``jvp``, by a callback that computes in doubles
    on the CPU. The same arguments always give the same value.

    Parameters
    ----------
    x : array-like of shape (..., d)
        Upper limits. In one dimension, every entry is a separate limit.
    mean : array-like of shape (..., d), optional
    cov : float or array-like, default=1
        A covariance matrix, its diagonal, or a variance for every coordinate. Derivatives need a
        regular one.
    lower_limit : array-like of shape (..., d), optional
    df : float or array-like of shape (...), optional
        Degrees of freedom of a Student vector. It is static, as are the arguments below.
    noncentrality : array-like of shape (..., d), optional
        Makes a Student vector noncentral.
    repair : bool, default=False
        Replace an indefinite `cov` by the nearest valid one, which has a value but no derivatives.
    **options
        Those of `orthantsk.logcdf`. `random_state` is 0 by default, and cannot be a generator.

    Returns
    -------
    jax.Array of shape (...)
        Of the floating type that the JAX arrays among the arguments promote to. A row of
        probability 0 is ``-inf``, and its derivatives are 0.

    Examples
    --------
    >>> import jax
    >>> from orthantsk.jax import logcdf
    >>> derivative = jax.grad(lambda rho: logcdf([0, 0], cov=[[1, rho], [rho, 1]]))
    >>> round(float(derivative(0.0)), 4)  # 2 / pi
    0.6366
    """
    static = {"df": df, "noncentrality": noncentrality, "repair": repair, **options}
    function, given = _autodiff.prepare(_JAX, x, mean, cov, lower_limit, static)
    tensors = _autodiff.tensors_in([x, mean, cov, lower_limit], _JAX)
    return _differentiable(function, given).astype(jnp.result_type(float, *tensors))
