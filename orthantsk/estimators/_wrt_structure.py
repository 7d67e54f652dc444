"""Derivatives of a problem that was stated as a chain, factors, a sparse precision or a kernel."""

from collections.abc import Callable
from functools import partial
from typing import cast

from scipy import sparse

from orthantsk._engine.model.event import Event
from orthantsk._engine.model.gaussians.sparse import stored
from orthantsk._engine.model.gaussians.sparse.autoregression import Autoregression
from orthantsk._engine.model.gaussians.sparse.gaussian import Sparse
from orthantsk._engine.model.groups import Groups
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import replace
from orthantsk._engine.tasks.gradient import Differentiated
from orthantsk._engine.tasks.grouped import gradient_of_groups
from orthantsk._engine.tasks.structured.gradient import structured_gradient
from orthantsk._engine.tasks.structured.interface import VECTORS, Structure
from orthantsk._input.derivatives.factors import FactorArguments
from orthantsk._input.derivatives.kernel import KernelArguments, VecchiaArguments
from orthantsk._input.derivatives.markov import MarkovArguments
from orthantsk._input.derivatives.precision import PrecisionArguments
from orthantsk._input.derivatives.repeats import Repeats
from orthantsk._runtime.workers import Workers
from orthantsk.problem import OrthantProblem

Task = Callable[[Structure, tuple[str, ...], Event], Differentiated]
"""`structured_gradient`, with its other arguments given."""


def _process(event: Event) -> Autoregression:
    return cast(Sparse, event.gaussian).process


def _of_factors(
    problem: OrthantProblem, names: tuple[str, ...], event: Event, task: Task
) -> Differentiated:
    assert problem._factors is not None
    is_vector = len(problem._arguments.get("loadings_shape", (0, 0))) == 1
    return task(FactorArguments(problem._factors, is_vector), names, event)


def _of_precision(
    problem: OrthantProblem, names: tuple[str, ...], event: Event, task: Task
) -> Differentiated:
    arrays = tuple(problem._arguments[name] for name in ("data", "indices", "indptr"))
    matrix = sparse.csr_array(arrays, shape=(problem.dim, problem.dim), copy=True)
    if event.gaussian.has_matrices:  # a small field
        structure = PrecisionArguments(stored.from_arrays(problem._graph or {}), matrix)
    else:
        structure = PrecisionArguments(_process(event), matrix).covering_zeros()
        event = replace(event, gaussian=Sparse(structure.process))
    found = task(structure, names, event)
    for name in ("precision", "precision_std_error"):
        found.derivatives[name] = structure.as_matrices(found.derivatives[name])
    return found


def _kernel_structure(
    problem: OrthantProblem, names: tuple[str, ...], event: Event, distinct: Repeats | None
) -> Structure:
    if not set(names) & set(problem._own):
        return Structure()
    kernel, is_exact = problem._arguments.get("kernel"), event.gaussian.has_matrices
    for name in ("theta",) if is_exact else ("theta", "nugget"):
        if kernel is None and name in names:
            raise ValueError(
                f"The derivative in {name} needs a scikit-learn kernel. This problem was made from "
                "a plain function, or was pickled with a kernel class that is not scikit-learn's."
            )
    if distinct and "nugget" in names:
        raise ValueError(
            "Some points are equal and have no nugget, and there log P has no derivative in "
            "nugget. Add a small one."
        )
    rows = distinct.first if distinct else slice(None)
    points, nugget = (problem._arguments[name][rows] for name in ("points", "nugget"))
    if is_exact:
        return KernelArguments(kernel=kernel, points=points, nugget=nugget)
    return VecchiaArguments(kernel=kernel, points=points, nugget=nugget, process=_process(event))


def _with_repeats(
    problem: OrthantProblem, names: tuple[str, ...], event: Event, task: Task, repeats: Repeats
) -> Differentiated:
    if event.shift is not None:
        raise ValueError(
            "The gradient of a noncentral problem needs a nugget where points are equal. Add a "
            "small one."
        )
    merged = repeats.merged(event)
    structure = _kernel_structure(problem, names, merged, repeats)
    found = task(structure, tuple(dict.fromkeys(names + VECTORS)), merged)
    return found._replace(derivatives=repeats.shared_out(event, found.derivatives))


def _of_event(
    problem: OrthantProblem,
    names: tuple[str, ...],
    event: Event,
    settings: Settings,
    key: int,
    workers: Workers,
) -> Differentiated:
    task = partial(structured_gradient, settings=settings, key=key, workers=workers)
    if problem._n_neighbors is not None:
        assert problem._graph is not None
        if repeats := Repeats.among(problem._graph["coordinates"]):
            # Frozen choices are for all the coordinates, and do not fit the distinct ones.
            task = partial(task, settings=replace(settings, frozen=None))
            return _with_repeats(problem, names, event, task, repeats)
        return task(_kernel_structure(problem, names, event, None), names, event)
    if not set(names) & set(problem._own):
        return task(Structure(), names, event)
    if problem._factors is not None:
        return _of_factors(problem, names, event, task)
    if "precision" in names:
        return _of_precision(problem, names, event, task)
    return task(MarkovArguments(_process(event)), names, event)


def in_a_structure(
    problem: OrthantProblem, names: tuple[str, ...], settings: Settings, key: int, workers: Workers
) -> Differentiated:
    """At least the derivatives with these names."""
    events, task = problem._events(), partial(_of_event, problem, names)
    if isinstance(events, Groups):
        return gradient_of_groups(task, events, settings, key, workers)
    return task(events, settings, key, workers)
