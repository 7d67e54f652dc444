"""`logcdf` and `censored_logpdf` as JAX functions."""

from __future__ import annotations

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

__all__ = ["censored_logpdf", "logcdf"]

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
    """Finds "log_prob", and its derivatives in the arguments that are `wanted`."""

    function: _autodiff.LogCdf
    wanted: tuple[str, ...]
    dtype: np.dtype

    def _in_numpy(self, given: dict[str, Any]) -> dict[str, Array]:
        given = {name: np.asarray(x, dtype=float) for name, x in given.items()}
        if self.wanted:
            log_prob, derivatives = self.function.value_and_gradient(given, self.wanted)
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
        # Under `shard_map`, JAX would take a callback's results to be the same on every device.
        tracers = (x for x in given.values() if isinstance(x, jax.core.Tracer))
        varying_zero = sum(jnp.zeros_like(x, shape=()) for x in tracers)
        return {name: _unpacked(x) + varying_zero for name, x in found.items()}


def _second_order(primals: Any, tangents: Any) -> NoReturn:
    raise NotImplementedError(_autodiff.FIRST_ORDER_ONLY)


def _differentiable(function: _autodiff.LogCdf, given: dict[str, Any]) -> jax.Array:
    constants = {name: x for name, x in given.items() if isinstance(x, np.ndarray)}
    variables = {name: x for name, x in given.items() if name not in constants}
    dtype = jnp.result_type(float)

    @jax.custom_jvp
    def value(variables: dict[str, jax.Array]) -> jax.Array:
        return _Callback(function, (), dtype).apply(constants | variables)["log_prob"]

    def first_order(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        moving = {name: x for name, x in tangents[0].items() if not isinstance(x, SymbolicZero)}
        callback = _Callback(function, tuple(moving), dtype)
        value_and_gradient = jax.custom_jvp(lambda variables: callback.apply(constants | variables))
        value_and_gradient.defjvp(_second_order)
        found = value_and_gradient(*primals)
        change = jnp.zeros_like(found["log_prob"])
        for name, tangent in moving.items():
            # An infinite limit can have an infinite tangent, and 0 times that is NaN.
            terms = found[name] * jnp.where(found[name] == 0, 0, tangent)
            change += terms.sum(axis=tuple(range(-_autodiff.n_own_axes(name), 0)))
        return found["log_prob"], change

    value.defjvp(first_order, symbolic_zeros=True)
    return value(variables)


def _evaluate(
    upper: Any, mean: Any, cov: Any, lower: Any, static: dict[str, Any], censored: bool
) -> jax.Array:
    function, given = _autodiff.prepare(_JAX, upper, mean, cov, lower, static, censored)
    tensors = _autodiff.tensors_in([upper, mean, cov, lower], _JAX)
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
    return _evaluate(x, mean, cov, lower_limit, static | options, censored=False)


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
    return _evaluate(upper, mean, cov, lower, static, censored=True)
