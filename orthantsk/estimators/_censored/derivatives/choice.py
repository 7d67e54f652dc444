"""The `Pullback` that suits a problem's constructor."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from orthantsk._input.conditioning.kernel import StatedKernel
from orthantsk._input.conditioning.stated import process_of
from orthantsk._input.conditioning.vecchia import GivenVecchia
from orthantsk._input.derivatives.precision import PrecisionArguments
from orthantsk._runtime import memory
from orthantsk._typing import Poll
from orthantsk.estimators._censored.derivatives.chain import ChainPullback
from orthantsk.estimators._censored.derivatives.factors import FactorPullback
from orthantsk.estimators._censored.derivatives.interface import Pullback
from orthantsk.estimators._censored.derivatives.kernel import KernelPullback, VecchiaPullback
from orthantsk.estimators._censored.derivatives.matrix import MatrixPullback
from orthantsk.estimators._censored.derivatives.precision import (
    PrecisionPullback,
    half_covariances,
)
from orthantsk.estimators._censored.parts import Part
from orthantsk.problem import OrthantProblem


def sparse_arguments(problem: OrthantProblem) -> PrecisionArguments:
    arrays = tuple(problem._arguments[name] for name in ("data", "indices", "indptr"))
    matrix = sparse.csr_array(arrays, shape=(problem.dim, problem.dim), copy=True)
    return PrecisionArguments(process_of(problem), matrix)


def _of_kernel(kernel: StatedKernel, own: tuple[str, ...], poll: Poll, part: Part) -> Pullback:
    is_approximate = isinstance(part.given, GivenVecchia)
    if not hasattr(kernel.function, "theta") and ("theta" in own or (own and is_approximate)):
        raise ValueError(
            f"The derivative in {max(own)} needs a scikit-learn kernel. This problem was made from "
            "a plain function."
        )
    kept = np.union1d(np.flatnonzero(part.rows.observed[0]), part.given.others[0])
    if is_approximate:
        return VecchiaPullback(part, own, kernel, kept, poll)
    return KernelPullback(part, own, kernel, kept)


def pullbacks(
    problem: OrthantProblem, own: tuple[str, ...], poll: Poll
) -> Callable[[Part], Pullback]:
    """`own` are the arguments of the covariance whose derivatives are wanted."""
    if problem.cov is not None or "cov" in own:
        memory.require(
            6 * math.prod(problem.batch_shape) * problem.dim**2 * bool(own),
            f"The gradient in the matrices of a batch in {problem.dim} dimensions",
            "Pass the batch in parts, or name the arguments in wrt.",
        )
        return partial(MatrixPullback, own=own)
    if problem._n_neighbors is not None:
        return partial(_of_kernel, StatedKernel.of(problem._arguments), own, poll)
    if problem._factors is not None:
        is_vector = len(problem._arguments.get("loadings_shape", (0, 0))) == 1
        return partial(FactorPullback, own=own, is_vector=is_vector)
    if "coef" in problem._own:
        return partial(ChainPullback, own=own)
    if not own:
        return partial(PrecisionPullback, own=own, matrix=None, halves=None)
    whole = sparse_arguments(problem).covering_zeros()
    return partial(PrecisionPullback, own=own, matrix=whole.matrix, halves=half_covariances(whole))
