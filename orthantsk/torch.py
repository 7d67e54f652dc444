"""Probabilities, likelihoods and maxima as PyTorch functions."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce
from typing import Any, NoReturn

from orthantsk import _autodiff
from orthantsk._typing import Array

try:
    import torch
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'orthantsk.torch needs the extra "torch": run pip install ".[torch]" in the checkout.',
        name=error.name,
    ) from error

__all__ = ["argmax_proba", "censored_logpdf", "expected_max", "logcdf"]


def _widened(value: Any) -> torch.Tensor:
    # Moved first, since some devices have no doubles.
    return (
        value.cpu().double() if isinstance(value, torch.Tensor) else torch.from_numpy(value.copy())
    )


_TORCH = _autodiff.Library(
    module=torch, tensor=torch.Tensor, widened=_widened, is_complex=torch.is_complex
)


def _in_numpy(names: tuple[str, ...], tensors: tuple[torch.Tensor, ...]) -> dict[str, Array]:
    return {name: tensor.numpy(force=True) for name, tensor in zip(names, tensors)}


def _as_batch(in_dims: tuple[int | None, ...], inputs: tuple[Any, ...]) -> tuple[Any, ...]:
    """The inputs of either function below, with the axis that `vmap` maps over in front."""
    pairs = zip(inputs[2:], in_dims[2:])
    return *inputs[:2], *(x[None] if axis is None else x.movedim(axis, 0) for x, axis in pairs)


@dataclass(frozen=True)
class _Request:
    function: _autodiff.Function
    wanted: tuple[str, ...]


class _Derivatives(torch.autograd.Function):
    """A node of its own in the graph, so that a second derivative meets an error and not a 0."""

    @staticmethod
    def forward(request: _Request, names: tuple[str, ...], *tensors: Any) -> Any:
        given = _in_numpy(names, tensors)
        value = given.pop("value")
        derivatives = request.function.derivatives(given, value, request.wanted)
        return tuple(torch.from_numpy(derivatives[name]) for name in request.wanted)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *changes: Any) -> NoReturn:
        raise NotImplementedError(_autodiff.FIRST_ORDER_ONLY)

    jvp = backward

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> Any:
        return _Derivatives.apply(*_as_batch(in_dims, inputs)), 0


class _Value(torch.autograd.Function):
    """The derivatives are left to the backward pass, which may never come."""

    @staticmethod
    def forward(
        function: _autodiff.Function, names: tuple[str, ...], *tensors: Any
    ) -> torch.Tensor:
        return torch.from_numpy(function.value(_in_numpy(names, tensors)))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.function, ctx.names, *tensors = inputs
        ctx.save_for_backward(output, *tensors)

    @staticmethod
    def backward(ctx: Any, weight: torch.Tensor) -> Any:
        value, *tensors = ctx.saved_tensors
        wanted = tuple(name for name, needed in zip(ctx.names, ctx.needs_input_grad[2:]) if needed)
        request, names = _Request(ctx.function, wanted), ("value", *ctx.names)
        derivatives = _Derivatives.apply(request, names, value.detach(), *tensors)
        gradients, given = {}, dict(zip(ctx.names, tensors))
        for name, derivative in zip(wanted, derivatives):
            n_own = _autodiff.n_own_axes(name)
            terms = weight.reshape(weight.shape + (1,) * n_own) * derivative
            for _ in range(ctx.function.n_value_axes):
                terms = terms.sum(dim=-1 - n_own)
            gradients[name] = terms.sum_to_size(given[name].shape)
        return None, None, *map(gradients.get, ctx.names)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> NoReturn:
        # PyTorch does not differentiate this rule, so forward mode twice would silently give 0.
        raise NotImplementedError(
            f"Use reverse mode, such as backward, grad or jacrev. {_autodiff.FIRST_ORDER_ONLY}"
        )

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> Any:
        return _Value.apply(*_as_batch(in_dims, inputs)), 0


def _evaluate(
    kind: type[_autodiff.Function], arguments: dict[str, Any], static: dict[str, Any]
) -> torch.Tensor:
    if torch.compiler.is_compiling():  # it would try to translate our NumPy into PyTorch
        return torch.compiler.disable(_evaluate)(kind, arguments, static)
    function, given = _autodiff.prepare(_TORCH, kind, arguments, static)
    value = _Value.apply(function, tuple(given), *map(_widened, given.values()))
    tensors = _autodiff.tensors_in(list(arguments.values()), _TORCH)
    dtypes = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
    dtype = reduce(torch.promote_types, dtypes or [torch.get_default_dtype()])
    # A scalar on the CPU may stand beside tensors on another device.
    device = next((tensor.device for tensor in tensors if not tensor.is_cpu), "cpu")
    # A copy, so that the caller may change it in place: the backward pass reads the original.
    return value.to(dtype, copy=True).to(device)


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
) -> torch.Tensor:
    """`orthantsk.logcdf`, with first derivatives in `x`, `mean`, `cov` and `lower_limit`.

    It works with autograd and with ``torch.func``'s ``grad``, ``jacrev`` and ``vmap``, and
    computes in doubles on the CPU. The value is smooth in the arguments, and the derivatives are
    its own.

    Parameters
    ----------
    x : tensor or array-like of shape (..., d)
        Upper limits. In one dimension, every entry is a separate limit.
    mean : tensor or array-like of shape (..., d), optional
    cov : float, tensor or array-like, default=1
        A covariance matrix, its diagonal, or a variance for every coordinate. A derivative in
        it needs a regular one.
    lower_limit : tensor or array-like of shape (..., d), optional
    df : float or array-like of shape (...), optional
        Degrees of freedom of a Student vector. It is a constant, as are the arguments below.
    noncentrality : array-like of shape (..., d), optional
        Makes a Student vector noncentral.
    repair : bool, default=False
        Replace an indefinite `cov` by the nearest valid one, which has a value but no derivatives.
    invalid : {"raise", "nan"}, optional
        What a row of invalid numbers does, such as NaN, crossed limits or an indefinite `cov`. With
        "nan" its value and derivatives are NaN, so that a sampler can reject the step. The default
        is "raise". A wrong shape or option always raises.
    **options
        Those of `orthantsk.logcdf`. `random_state` is 0 by default, and cannot be a generator.
        `smooth` is True by default, unless there is an `rtol`.

    Returns
    -------
    torch.Tensor of shape (...)
        On the device of the tensors among the arguments, and of the floating type that they
        promote to. A row of probability 0 is ``-inf``, and its derivatives are 0.

    Examples
    --------
    >>> import torch
    >>> from orthantsk.torch import logcdf
    >>> rho = torch.tensor(0.0, requires_grad=True)
    >>> logcdf([0, 0], cov=[[1, rho], [rho, 1]]).backward()
    >>> rho.grad  # 2 / pi
    tensor(0.6366)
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
) -> torch.Tensor:
    """`orthantsk.censored_logpdf`, with first derivatives in the limits, `mean` and `cov`.

    Equal limits are observed values. The derivative in such a value is split equally between
    `lower` and `upper`, so passing one array for both gives the whole. The other arguments and
    the result are as in `logcdf`.

    Examples
    --------
    >>> import torch
    >>> from orthantsk.torch import censored_logpdf
    >>> y = torch.tensor(1.0, requires_grad=True)
    >>> censored_logpdf(y, y, cov=4).backward()
    >>> y.grad
    tensor(-0.2500)
    """
    static = {"df": df, "repair": repair, "invalid": invalid, **options}
    arguments = {"cov": cov, "lower": lower, "upper": upper, "mean": mean}
    return _evaluate(_autodiff.CensoredLogPdf, arguments, static)


def argmax_proba(
    mean: Any, cov: Any = 1.0, *, df: Any = None, invalid: str | None = None, **options: Any
) -> torch.Tensor:
    """`orthantsk.argmax_proba`, with first derivatives in `mean` and `cov`.

    The arguments are as in `logcdf`, and the result has the shape (..., K).

    Examples
    --------
    >>> import torch
    >>> from orthantsk.torch import argmax_proba
    >>> mean = torch.zeros(2, requires_grad=True)
    >>> argmax_proba(mean, 0.5)[0].backward()
    >>> mean.grad
    tensor([ 0.3989, -0.3989])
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
) -> torch.Tensor:
    """`orthantsk.expected_max`, with first derivatives in `mean`, `cov` and `floor`.

    Where the value is simulated, so are the derivatives, and they match its slopes to within their
    errors. The other arguments and the result are as in `logcdf`.

    Examples
    --------
    >>> import torch
    >>> from orthantsk.torch import expected_max
    >>> mean = torch.zeros(3, requires_grad=True)
    >>> expected_max(mean, floor=0).backward()
    >>> mean.grad
    tensor([0.2917, 0.2917, 0.2917])
    """
    static = {"df": df, "invalid": invalid, **options}
    return _evaluate(_autodiff.ExpectedMaximum, {"cov": cov, "mean": mean, "floor": floor}, static)
