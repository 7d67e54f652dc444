"""Probabilities, likelihoods and maxima as JAX functions."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from orthantsk import _autodiff
from orthantsk._typing import Array

try:
    import jax
    import jax.numpy as jnp
    from jax.custom_derivatives import SymbolicZero
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'orthantsk.jax needs the extra "jax": run pip install ".[jax]" in the checkout.',
        name=error.name,
    ) from error

__all__ = ["argmax_proba", "censored_logpdf", "expected_max", "logcdf"]

_JAX = _autodiff.Library(
    module=jnp,
    tensor=jax.Array,
    widened=lambda value: jnp.asarray(value, dtype=jnp.result_type(float)),
    is_complex=jnp.iscomplexobj,
    is_traced=lambda value: isinstance(value, jax.core.Tracer),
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
    """Finds "value", and its derivatives in the arguments that are `wanted`."""

    function: _autodiff.Function
    wanted: tuple[str, ...]
    dtype: np.dtype

    def _in_numpy(self, given: dict[str, Any]) -> dict[str, Array]:
        given = {name: np.asarray(x, dtype=float) for name, x in given.items()}
        if self.wanted:
            value, derivatives = self.function.value_and_gradient(given, self.wanted)
        else:
            value, derivatives = self.function.value(given), {}
        found = {"value": value} | {name: derivatives[name] for name in self.wanted}
        with np.errstate(over="ignore"):
            return {name: x.astype(self.dtype) for name, x in found.items()}

    def __call__(self, packed: dict[str, Any]) -> dict[str, Array]:
        found = self._in_numpy({name: _unpacked(np.asarray(x)) for name, x in packed.items()})
        return {name: _packed(x) for name, x in found.items()}

    def apply(self, given: dict[str, Any]) -> dict[str, jax.Array]:
        if not any(isinstance(x, jax.core.Tracer) for x in given.values()):
            # Nothing needs compiling, and errors reach the caller as they are.
            return {name: jnp.asarray(x) for name, x in self._in_numpy(given).items()}
        words, dtype = ((2,), np.dtype(np.uint32)) if self.dtype == float else ((), self.dtype)
        results = {
            name: jax.ShapeDtypeStruct(self.function.shape_of(name, given) + words, dtype)
            for name in (*self.wanted, "value")
        }
        packed = {name: _packed(x) for name, x in given.items()}
        found = jax.pure_callback(self, results, packed, vmap_method="expand_dims")
        # Under `shard_map`, JAX would take a callback's results to be the same on every device.
        tracers = (x for x in given.values() if isinstance(x, jax.core.Tracer))
        varying_zero = sum(jnp.zeros_like(x, shape=()) for x in tracers)
        return {name: _unpacked(x) + varying_zero for name, x in found.items()}


def _second_order(primals: Any, tangents: Any) -> NoReturn:
    raise NotImplementedError(_autodiff.FIRST_ORDER_ONLY)


def _differentiable(function: _autodiff.Function, given: dict[str, Any]) -> jax.Array:
    constants = {name: x for name, x in given.items() if isinstance(x, np.ndarray)}
    variables = {name: x for name, x in given.items() if name not in constants}
    dtype = jnp.result_type(float)

    @jax.custom_jvp
    def value(variables: dict[str, jax.Array]) -> jax.Array:
        return _Callback(function, (), dtype).apply(constants | variables)["value"]

    def first_order(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        moving = {name: x for name, x in tangents[0].items() if not isinstance(x, SymbolicZero)}
        callback = _Callback(function, tuple(moving), dtype)
        value_and_gradient = jax.custom_jvp(lambda variables: callback.apply(constants | variables))
        value_and_gradient.defjvp(_second_order)
        found = value_and_gradient(*primals)
        change = jnp.zeros_like(found["value"])
        for name, tangent in moving.items():
            n_own = _autodiff.n_own_axes(name)
            tangent = jnp.expand_dims(tangent, range(-n_own - function.n_value_axes, -n_own))
            # An infinite limit can have an infinite tangent, and 0 times that is NaN.
            terms = found[name] * jnp.where(found[name] == 0, 0, tangent)
            change += terms.sum(axis=tuple(range(-n_own, 0)))
        return found["value"], change

    value.defjvp(first_order, symbolic_zeros=True)
    return value(variables)


def _evaluate(
    kind: type[_autodiff.Function], arguments: dict[str, Any], static: dict[str, Any]
) -> jax.Array:
    function, given = _autodiff.prepare(_JAX, kind, arguments, static)
    tensors = _autodiff.tensors_in(list(arguments.values()), _JAX)
    return _differentiable(function, given).astype(jnp.result_type(float, *tensors))


def logcdf(
    x: Any,
    mean: Any = None,
    cov: Any = 1.0,
    *,
    lower_limit: Any = None,
    df: Any = None,
    repair: bool = False,
    noncentrality: Any = None,
    invalid: str | None = None,
    **options: Any,
) -> jax.Array:
    """`orthantsk.logcdf`, with first derivatives in `x`, `mean`, `cov` and `lower_limit`.

    It works under ``jit``, ``vmap``, ``grad`` and ``jvp``, by a callback that computes in doubles
    on the CPU. The value is smooth in the arguments, and the derivatives are
    its own.

    Parameters
    ----------
    x : array-like of shape (..., d)
        Upper limits. In one dimension, every entry is a separate limit.
    mean : array-like of shape (..., d), optional
    cov : float or array-like, default=1
        A covariance matrix, its diagonal, or a variance for every coordinate. A derivative in
        it needs a regular one.
    lower_limit : array-like of shape (..., d), optional
    df : float or array-like of shape (...), optional
        Degrees of freedom of a Student vector. It is static, as are the arguments below.
    noncentrality : array-like of shape (..., d), optional
        Makes a Student vector noncentral.
    repair : bool, default=False
        Replace an indefinite `cov` by the nearest valid one, which has a value but no derivatives.
    invalid : {"raise", "nan"}, optional
        What a row of invalid numbers does, such as NaN, crossed limits or an indefinite `cov`. With
        "nan" its value and derivatives are NaN, so that a sampler can reject the step. That is the
        default where JAX traces the call. A wrong shape or option always raises.
    **options
        Those of `orthantsk.logcdf`. `random_state` is 0 by default, and cannot be a generator.
        `smooth` is True by default, unless there is an `rtol`.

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
    static = {"df": df, "noncentrality": noncentrality, "repair": repair, "invalid": invalid}
    arguments = {"cov": cov, "lower": lower_limit, "upper": x, "mean": mean}
    return _evaluate(_autodiff.LogCdf, arguments, static | options)


def censored_logpdf(
    lower: Any,
    upper: Any,
    mean: Any = None,
    cov: Any = 1.0,
    *,
    df: Any = None,
    repair: bool = False,
    invalid: str | None = None,
    **options: Any,
) -> jax.Array:
    """`orthantsk.censored_logpdf`, with first derivatives in the limits, `mean` and `cov`.

    Equal limits are observed values. The derivative in such a value is split equally between
    `lower` and `upper`, so passing one array for both gives the whole. The other arguments and
    the result are as in `logcdf`.

    Examples
    --------
    >>> import jax
    >>> from orthantsk.jax import censored_logpdf
    >>> float(jax.grad(lambda y: censored_logpdf(y, y, cov=4))(1.0))
    -0.25
    """
    static = {"df": df, "repair": repair, "invalid": invalid, **options}
    arguments = {"cov": cov, "lower": lower, "upper": upper, "mean": mean}
    return _evaluate(_autodiff.CensoredLogPdf, arguments, static)


def argmax_proba(
    mean: Any, cov: Any = 1.0, *, df: Any = None, invalid: str | None = None, **options: Any
) -> jax.Array:
    """`orthantsk.argmax_proba`, with first derivatives in `mean` and `cov`.

    The arguments are as in `logcdf`, and the result has the shape (..., K).

    Examples
    --------
    >>> import jax
    >>> from orthantsk.jax import argmax_proba
    >>> round(float(jax.grad(lambda lead: argmax_proba([lead, 0.0], 0.5)[0])(0.0)), 4)
    0.3989
    """
    static = {"df": df, "invalid": invalid, **options}
    return _evaluate(_autodiff.ArgmaxProba, {"cov": cov, "mean": mean}, static)


def expected_max(
    mean: Any,
    cov: Any = 1.0,
    floor: Any = -math.inf,
    *,
    df: Any = None,
    invalid: str | None = None,
    **options: Any,
) -> jax.Array:
    """`orthantsk.expected_max`, with first derivatives in `mean`, `cov` and `floor`.

    Where the value is simulated, so are the derivatives, and they match its slopes to within their
    errors. The other arguments and the result are as in `logcdf`.

    Examples
    --------
    >>> import jax
    >>> from orthantsk.jax import expected_max
    >>> round(float(jax.grad(lambda sd: expected_max([0.0], sd**2, floor=0))(1.0)), 4)
    0.3989
    """
    static = {"df": df, "invalid": invalid, **options}
    return _evaluate(_autodiff.ExpectedMaximum, {"cov": cov, "mean": mean, "floor": floor}, static)
