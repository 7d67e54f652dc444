"""The problem: a law and a box. This is the one place where input is checked."""

from __future__ import annotations

import warnings
from copy import deepcopy
from itertools import compress
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from orthantsk._engine.model.by_df import under_df
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.gaussians.dense.gaussian import Dense
from orthantsk._engine.model.gaussians.interface import Gaussian
from orthantsk._engine.model.gaussians.sparse import stored
from orthantsk._engine.model.gaussians.sparse.gaussian import Sparse
from orthantsk._engine.model.groups import Groups
from orthantsk._engine.model.laws.build import law_for
from orthantsk._engine.model.laws.interface import NORMAL
from orthantsk._input import arrays, matrices, parameters, process
from orthantsk._input.conditioning.conditional import law_given_observed, structure_of
from orthantsk._input.conditioning.interface import observed_in
from orthantsk._input.conditioning.kernel import probe
from orthantsk._input.conditioning.rows import Rows
from orthantsk._input.kernels import Kernel, checked_nugget, is_storable
from orthantsk._input.labels import Labels
from orthantsk._input.laws import mend_copies_of_normal, scale_laws
from orthantsk._input.precision import entries_of, factorised
from orthantsk._input.scipy_objects import is_covariance, unpack
from orthantsk._input.variables import Variables
from orthantsk._runtime.workers import numerics
from orthantsk._storage import Stored
from orthantsk._typing import Array

__all__ = ["OrthantProblem"]

_SMALL_FIELD = 200  # coordinates: so few do better as a matrix, which can be reordered


def _recoverable_arguments(state: dict[str, Any]) -> tuple[str, ...]:
    """For a problem stored before format 9, which kept neither a kernel nor a sparse precision."""
    if state["cov"] is not None:
        return ("cov",) if state["constraints"] is None else ("cov", "A")
    if state["_factors"] is not None:
        return "loadings", "noise"
    is_markov = state["_chain"] is not None and state["_chain"].shape[1] == 2
    return ("coef", "scale") if is_markov else ()


class OrthantProblem(Stored):
    """The event ``lower < X < upper``, for ``X = mean + S Z`` with ``Z ~ N(0, cov)``.

    ``S`` is 1 for the normal, ``sqrt(df / chi2)`` for the Student, or a draw from `mixing`. A
    problem is immutable and keeps its own copy of every argument. Leading axes on any of the
    arrays make a batch, and results take that shape. They broadcast, and a last axis of length 1
    gives one value to every coordinate. Pandas and Polars arguments are aligned by label.

    Parameters
    ----------
    cov : array-like of shape (..., d, d)
        Positive semidefinite; it may be singular. For the Student it is the scale matrix. One
        that is indefinite only by rounding, as after six digits of text or in the posterior of a
        Gaussian process, is accepted, and that rounding is removed. SciPy's ``Covariance`` serves
        too, and so does a frozen ``multivariate_normal`` or ``multivariate_t``, which brings its
        own `mean` and `df`.
    lower, upper : float or array-like of shape (..., d)
        The limits, infinite by default. Equal limits have probability 0, and sampling conditions
        on them. So do `conditional` and the estimators' `estimate_censored`.
    mean : float or array-like of shape (..., d), default=0
    df : float or array-like of shape (...), optional
        Any positive number of degrees of freedom. None or infinity is the normal. An array has
        only the axes of the batch: one value for each problem.
    mixing : continuous SciPy distribution, optional
        The law of ``S``, on the positive numbers: a frozen one, or a random variable.
    repair : bool, default=False
        Whether to replace a `cov` that is indefinite beyond rounding by the nearest positive
        semidefinite matrix with the same variances, with a warning. Otherwise it is refused.
    noncentrality : float or array-like of shape (..., d), optional
        Makes ``X = mean + S (Z + noncentrality)``: the law of t statistics under an alternative,
        which gives the power of a test. For the normal it just adds to `mean`.

    Attributes
    ----------
    cov : ndarray or None
        The matrix in use. None for a chain, factors, a kernel or a sparse precision, which never
        form it.
    repair_distance : float or ndarray
        The largest change in a correlation, from `repair` or from removing rounding; 0 for a valid
        matrix. A batch of matrices has one for each.
    approximation_error : float
        For `from_kernel`, the largest error in the correlations of a few dozen points with all the
        others, given any observed points. It is 0 where the law is exact.
    lower, upper, mean : ndarray
    df : float, ndarray or None
    mixing : frozen distribution or None
    noncentrality : ndarray or None
    constraints : ndarray or None
        The matrix ``A`` of `from_constraints`.
    batch_shape : tuple of int
        Empty for a single problem.
    dim : int
        The number of coordinates of ``X``.

    References
    ----------
    A. Genz and F. Bretz (2009). Computation of Multivariate Normal and t Probabilities.

    Examples
    --------
    >>> from orthantsk import OrthantProblem
    >>> OrthantProblem([[1, 0.5], [0.5, 1]], lower=0, df=3)
    OrthantProblem(dim=2, df=3)
    """

    cov: Array | None
    lower: Array
    upper: Array
    mean: Array
    df: float | Array | None
    mixing: Any
    noncentrality: Array | None
    constraints: Array | None
    batch_shape: tuple[int, ...]
    _chain: Array | None
    _factors: Array | None
    _graph: dict[str, Array] | None
    _n_neighbors: int | None
    _labels: list[Any] | None
    _own: tuple[str, ...]
    """The names of the constructor's arguments that make up the covariance."""
    _arguments: dict[str, Any]
    """What their derivatives need, beyond the structure that the engine works on."""
    repair_distance: float | Array
    approximation_error: float

    def __init__(
        self,
        cov: Any,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        mean: ArrayLike = 0.0,
        df: ArrayLike | None = None,
        mixing: Any = None,
        repair: bool = False,
        noncentrality: ArrayLike | None = None,
    ) -> None:
        labels, (cov, mean, df) = Labels(), unpack(cov, mean, df)
        accepted = matrices.accept("cov", labels.square("cov", cov), repair)
        self._complete(
            lower, upper, mean, df, mixing, noncentrality, labels, cov=self._keep(accepted)
        )
        accepted.warn_of_limits(self.lower, self.upper, self.mean)

    @classmethod
    def from_precision(
        cls,
        precision: Any,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        mean: ArrayLike = 0.0,
        df: ArrayLike | None = None,
        mixing: Any = None,
        noncentrality: ArrayLike | None = None,
    ) -> OrthantProblem:
        """The problem whose covariance is the inverse of `precision`.

        A ``scipy.sparse`` matrix may have any pattern, with its coordinates in any order. Time and
        memory follow the size of its Cholesky factor, which is linear for a band and nearly so for
        a map. The other arguments are those of the class.

        Examples
        --------
        >>> from scipy.sparse import diags
        >>> OrthantProblem.from_precision(diags([-1.0, 3, -1], [-1, 0, 1], (900, 900)), lower=0)
        OrthantProblem(dim=900, bandwidth=1)
        """
        self, labels = cls.__new__(cls), Labels()
        if is_covariance(precision):
            raise ValueError("precision is a Covariance; pass it to OrthantProblem itself.")
        structure: dict[str, Any]
        if not sparse.issparse(precision):
            structure = {"cov": matrices.invert_precision(labels.square("precision", precision))}
        else:
            structure = structure_of(factorised(precision))
        self._complete(lower, upper, mean, df, mixing, noncentrality, labels, **structure)
        self._stated_by(("precision",), **(entries_of(precision) if self.cov is None else {}))
        return self

    @classmethod
    def from_markov(
        cls,
        coef: ArrayLike,
        scale: ArrayLike,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        mean: ArrayLike = 0.0,
        df: ArrayLike | None = None,
        mixing: Any = None,
        noncentrality: ArrayLike | None = None,
    ) -> OrthantProblem:
        """The chain ``x[t] - mean[t] = coef[t] (x[t-1] - mean[t-1]) + scale[t] noise``.

        ``scale[0]`` is the standard deviation of ``x[0]``, and ``coef[0]`` is not used. Scalars
        broadcast, so at least one argument must be a vector with the length of the chain. The
        other arguments are those of the class.

        Examples
        --------
        >>> OrthantProblem.from_markov(0.7, [1.4] + [1.0] * 9999, lower=0, upper=15)
        OrthantProblem(dim=10000, bandwidth=1)
        """
        self, labels = cls.__new__(cls), Labels()
        coef = arrays.numbers("coef", labels.align("coef", coef))
        scale = arrays.numbers("scale", labels.align("scale", scale))
        given: tuple[Any, ...] = (scale, coef, lower, upper, mean, noncentrality)
        shapes = [np.shape(x) for x in given]
        length = arrays.common_length(shapes)
        if not any(shapes) or not length or max(coef.ndim, scale.ndim) > 1:
            raise ValueError(
                "coef and scale must be scalars or vectors, and some argument must be a vector "
                "with one value for each time, as in scale=np.ones(d)."
            )
        if (scale <= 0).any():
            raise ValueError(f"{arrays.place('scale', scale <= 0)} must be positive.")
        chain = np.column_stack(
            [
                arrays.single_vector("coef", coef, length),
                arrays.single_vector("scale", scale, length),
            ]
        )
        chain[0, 0] = 0
        self._complete(lower, upper, mean, df, mixing, noncentrality, labels, chain=chain)
        self._stated_by(("coef", "scale"))
        return self

    @classmethod
    def from_factors(
        cls,
        loadings: ArrayLike,
        noise: ArrayLike,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        mean: ArrayLike = 0.0,
        df: ArrayLike | None = None,
        mixing: Any = None,
        noncentrality: ArrayLike | None = None,
    ) -> OrthantProblem:
        """The problem with ``cov = loadings @ loadings.T + diag(noise)``, which is never formed.

        `loadings` has a row for each coordinate and a column for each factor, or is a vector for
        one factor. `noise` holds positive variances. The other arguments are those of the class.

        Examples
        --------
        >>> OrthantProblem.from_factors([0.7] * 5000, 0.5, upper=3)
        OrthantProblem(dim=5000, factors=1)
        """
        self, labels = cls.__new__(cls), Labels()
        labels.name_by_rows("loadings", loadings)
        vector = labels.align("loadings", loadings) if np.ndim(loadings) == 1 else loadings
        matrix = arrays.table("loadings", vector, "factor")
        variances = arrays.single_vector("noise", labels.align("noise", noise), len(matrix))
        if (variances <= 0).any():
            raise ValueError(
                f"{arrays.place('noise', variances <= 0)} must be positive. For a coordinate "
                "without noise, pass the covariance matrix to OrthantProblem."
            )
        factors = np.column_stack([matrix, np.sqrt(variances)])
        self._complete(lower, upper, mean, df, mixing, noncentrality, labels, factors=factors)
        self._stated_by(("loadings", "noise"), loadings_shape=np.shape(loadings))
        return self

    @classmethod
    def from_kernel(
        cls,
        kernel: Any,
        points: ArrayLike,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        mean: ArrayLike = 0.0,
        df: ArrayLike | None = None,
        mixing: Any = None,
        n_neighbors: int = 30,
        nugget: ArrayLike = 0.0,
        noncentrality: ArrayLike | None = None,
    ) -> OrthantProblem:
        """A Gaussian process at some points, by Vecchia's approximation, in linear time and memory.

        **Results are for the approximation**, and their errors leave its effect out. A result warns
        if that effect is likely to exceed its error, and the problem warns if `approximation_error`
        is over 0.05. Up to 200 points it is exact.

        Points with equal limits are observed, and the others then have the process's posterior.
        That is exact up to 3,000 points in all. Beyond, the posterior itself is approximated and
        checked. `estimate_censored` is exact up to 3,000 points that are not missing; beyond, its
        error includes that of its approximation. The other arguments are those of the class.

        Parameters
        ----------
        kernel : scikit-learn kernel or callable
            ``kernel(X, Y)`` gives the covariances between the rows of two matrices. What
            ``kernel(X)`` adds to the diagonal, as a ``WhiteKernel`` does, is a nugget.
        points : array-like of shape (d, n_features) or (d,)
            Equal points without a nugget have equal values.
        n_neighbors : int, default=30
            How many earlier points each one is regressed on. With ``d - 1`` it is exact. A
            posterior gets more where it needs them.
        nugget : float or array-like of shape (d,), default=0
            The variance of independent noise at each point, beyond the kernel's own.

        References
        ----------
        M. Katzfuss and J. Guinness (2021). A general framework for Vecchia approximations of
        Gaussian processes.

        Examples
        --------
        >>> import numpy as np
        >>> from sklearn.gaussian_process.kernels import Matern
        >>> points = np.random.default_rng(0).random((1000, 2))
        >>> OrthantProblem.from_kernel(Matern(0.1), points, upper=3, nugget=0.01)
        OrthantProblem(dim=1000, n_neighbors=30)
        """
        from sklearn.gaussian_process import kernels

        self, labels = cls.__new__(cls), Labels()
        function, n_neighbors = Kernel(kernel), parameters.count("n_neighbors", n_neighbors)
        labels.name_by_rows("points", points)
        aligned = labels.align("points", points) if np.ndim(points) == 1 else points
        places = arrays.table("points", aligned, "feature")
        white = checked_nugget(labels.align("nugget", nugget), len(places))
        # The limits are checked first: the approximation takes a while, and it depends on them.
        self._complete(lower, upper, mean, df, mixing, noncentrality, labels, dim=len(places))
        is_normal = self.df is None and self.mixing is None
        limits = process.Limits(self.lower, self.upper, self.mean, self.noncentrality, is_normal)
        with numerics():
            variables, variable = Variables.at(function, places, white)
            graph, n_used, error = process.described(
                variables, variable, limits, n_neighbors, _SMALL_FIELD
            )
        vars(self).update(_graph=graph, _n_neighbors=n_used, approximation_error=error)
        kept = deepcopy(kernel) if isinstance(kernel, kernels.Kernel) else None  # it has `theta`
        arguments = {"kernel": kept, "points": places, "nugget": white, "n_neighbors": n_neighbors}
        if kept is None and observed_in(self.lower, self.upper).any():  # for their density
            arguments |= {"function": kernel, "probe": probe(kernel, places)}
        self._stated_by(("theta", "nugget"), **arguments)
        return self

    @classmethod
    def from_constraints(
        cls,
        A: ArrayLike,
        cov: Any,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        mean: ArrayLike = 0.0,
        df: ArrayLike | None = None,
        mixing: Any = None,
        repair: bool = False,
        noncentrality: ArrayLike | None = None,
    ) -> OrthantProblem:
        """The event ``lower < A X < upper``, for any number of rows in `A`.

        `cov` and `mean` belong to ``X``, and so do the draws. The limits have one value for each
        row of `A`.

        Examples
        --------
        >>> OrthantProblem.from_constraints([[1, -1], [1, 1], [0, 1]], [[1, 0], [0, 1]], lower=0)
        OrthantProblem(dim=2, constraints=3)
        """
        self, labels, row_labels = cls.__new__(cls), Labels(), Labels()
        cov, mean, df = unpack(cov, mean, df)
        matrix = self._keep(matrices.accept("cov", labels.square("cov", cov), repair))
        row_labels.name_by_rows("A", A)
        rows = arrays.numbers("A", labels.align("A", A))
        if rows.ndim != 2 or not len(rows) or rows.shape[1] != matrix.shape[-1]:
            raise ValueError(
                f"A must be a matrix with a row for each constraint and {matrix.shape[-1]} "
                f"columns, like cov; its shape is {rows.shape}."
            )
        # As plain arrays, since their labels are those of the rows and not of X.
        lower = arrays.numbers("lower", row_labels.align("lower", lower), finite=False)
        upper = arrays.numbers("upper", row_labels.align("upper", upper), finite=False)
        self._complete(
            lower, upper, mean, df, mixing, noncentrality, labels, cov=matrix, constraints=rows
        )
        self._stated_by(("cov", "A"))
        return self

    def conditional(self) -> OrthantProblem:
        """The problem of the other coordinates, given those whose limits are equal.

        It keeps their order, limits and labels. A chain, factors and a sparse precision keep their
        structure, and a kernel gives its posterior. A Student's `df` grows by the number of
        observed values, which also rescale it; a batch whose rows so differ gets matrices. Every
        problem of a batch must observe the same coordinates.

        Examples
        --------
        >>> import numpy as np
        >>> problem = OrthantProblem([[1, 0.5], [0.5, 1]], lower=[2, 0], upper=[2, np.inf])
        >>> rest = problem.conditional()
        >>> rest.mean, rest.cov
        (array([1.]), array([[0.75]]))
        """
        if not observed_in(self.lower, self.upper).any():
            return self
        event, shape = self._without_law(), self.batch_shape
        rows = Rows.of(self, event.mean)
        others = ~rows.common_pattern()
        with numerics():
            law = law_given_observed(self, event.gaussian, rows)
        structure = dict(law.structure)
        if (cov := structure.get("cov")) is not None:
            structure["cov"] = cov[0] if len(cov) == 1 else cov.reshape(*shape, *cov.shape[1:])
        rest = type(self).__new__(type(self))
        labels = Labels(self._labels and list(compress(self._labels, others)))
        limits = self.lower[..., others], self.upper[..., others], law.mean.reshape(*shape, -1)
        df = None if self.df is None else self.df + rows.k
        rest._complete(*limits, df, None, None, labels, **structure)
        if "typical_error" in (rest._graph or {}):  # it is still Vecchia's approximation
            error = self.approximation_error
            vars(rest).update(_n_neighbors=self._n_neighbors, approximation_error=error)
        rest._stated_by(law.own, **(law.arguments or {}))
        return rest

    def _stated_by(self, own: tuple[str, ...], **arguments: Any) -> None:
        vars(self).update(_own=own, _arguments=arguments)
        self._freeze()

    def _keep(self, accepted: matrices.Accepted) -> Array:
        """Record what accepting a covariance did to it, and return the matrix."""
        distance = accepted.distance if accepted.distance.ndim else float(accepted.distance)
        vars(self).update(repair_distance=distance)
        return accepted.cov

    def _complete(
        self,
        lower: Any,
        upper: Any,
        mean: Any,
        df: Any,
        mixing: Any,
        noncentrality: Any,
        labels: Labels,
        cov: Array | None = None,
        chain: Array | None = None,
        factors: Array | None = None,
        graph: dict[str, Array] | None = None,
        constraints: Array | None = None,
        dim: int = 0,
    ) -> None:
        """`dim` is for a problem without `cov`, `chain` or `factors`, whose rows would give it."""
        dim = dim or next(x for x in (cov, chain, factors) if x is not None).shape[-2]
        size = dim if constraints is None else len(constraints)

        def vector(name: str, value: Any, length: int, finite: bool) -> Array:
            aligned = labels.align(name, value)
            return arrays.vector(name, aligned, length, finite=finite, broadcast=True)

        lower = vector("lower", lower, size, finite=False)
        upper = vector("upper", upper, size, finite=False)
        mean = vector("mean", mean, dim, finite=True)
        shapes = {"lower": lower.shape[:-1], "upper": upper.shape[:-1], "mean": mean.shape[:-1]}
        if noncentrality is not None:
            noncentrality = vector("noncentrality", noncentrality, dim, finite=True)
            shapes["noncentrality"] = noncentrality.shape[:-1]
        df = scale_laws(df, mixing)
        if isinstance(df, np.ndarray):
            shapes["df"] = df.shape
        shape = arrays.batch_shape({"cov": () if cov is None else cov.shape[:-2], **shapes})
        arrays.limits_in_order(lower, upper)
        state = vars(self)
        state.update(cov=cov, _chain=chain, _factors=factors, constraints=constraints)
        state.update(lower=lower, upper=upper, mean=mean, batch_shape=shape, _labels=labels.names)
        state.update(df=df, mixing=None if mixing is None else deepcopy(mixing))
        state.update(_graph=graph, _n_neighbors=None, approximation_error=0.0)
        state.update(noncentrality=noncentrality, _own=("cov",), _arguments={})
        state.setdefault("repair_distance", 0.0)
        self._freeze()

    @property
    def dim(self) -> int:
        """The number of coordinates of ``X``."""
        return self.mean.shape[-1]

    def _event(self) -> Event:
        """The problem in the engine's terms, if it has one law."""
        assert not isinstance(self.df, np.ndarray)
        return self._without_law().under(law_for(self.df, self.mixing))

    def _events(self) -> Event | Groups:
        """Any problem in the engine's terms."""
        return self._under_law(self._without_law())

    def _under_law(self, event: Event) -> Event | Groups:
        """The rows that have the same df go together."""
        if isinstance(self.df, np.ndarray):
            return under_df(event, self.df)
        return event.under(law_for(self.df, self.mixing))

    def _without_law(self) -> Event:
        """Built anew each time: the problem stores plain arrays alone, so that it pickles."""
        gaussian: Gaussian
        if self._factors is not None:
            gaussian, shape = Sparse(stored.from_factors(self._factors)), ()
        elif self._graph is not None:
            gaussian, shape = process.gaussian_from(self._graph), ()
            if gaussian.is_field and self.dim <= _SMALL_FIELD:
                gaussian = Dense(gaussian.matrices("A small problem"))
        elif self.cov is None:
            assert self._chain is not None
            gaussian, shape = Sparse(stored.from_band(self._chain)), ()
        else:
            gaussian, shape = Dense(self.cov.reshape(-1, self.dim, self.dim)), self.cov.shape[:-2]
        return Event(
            gaussian=gaussian,
            gaussian_shape=shape,
            law=NORMAL,
            lower=self.lower,
            upper=self.upper,
            mean=(self._graph or {}).get("mean", self.mean),  # a kernel's observations move it
            shift=self.noncentrality,
            constraints=self.constraints,
            batch_shape=self.batch_shape,
        )

    def _migrate(self, state: dict[str, Any], found: int) -> None:
        if found < 2:
            state.setdefault("repair_distance", 0.0)
            state["_labels"] = None
        if found < 3:
            state["_factors"] = None
        if found < 5:
            state.update(_graph=None, _n_neighbors=None, approximation_error=0.0)
        if found < 6:
            state["noncentrality"] = None
        if found < 7 and state["_n_neighbors"]:
            typical = np.array(state["approximation_error"] / 2)
            state["_graph"] = state["_graph"] | {"typical_error": typical}
            if (state["lower"] == state["upper"]).any():
                warnings.warn(
                    "This problem was stored by a release whose law given a kernel's observed "
                    "points could be far from the posterior. Make it again with from_kernel.",
                    stacklevel=4,
                )
        if found < 9:
            state.update(_own=_recoverable_arguments(state), _arguments={})

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if not is_storable(self._arguments.get("kernel")):
            state["_arguments"] = self._arguments | {"kernel": None}
        if "function" in self._arguments:
            state["_arguments"] = self._arguments | {"function": None}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self.mixing is not None:
            mend_copies_of_normal()
        self._freeze()

    def _freeze(self) -> None:
        for value in (
            *vars(self).values(),
            *(self._graph or {}).values(),
            *self._arguments.values(),
        ):
            if isinstance(value, np.ndarray):
                value.setflags(write=False)

    def __setattr__(self, name: str, value: Any = None) -> NoReturn:
        raise AttributeError("An OrthantProblem is immutable; make a new one.")

    __delattr__ = __setattr__

    def __repr__(self) -> str:
        details = {
            "dim": self.dim,
            "constraints": None if self.constraints is None else len(self.constraints),
            "bandwidth": None if self._chain is None else self._chain.shape[1] - 1,
            "factors": None if self._factors is None else self._factors.shape[1] - 1,
            "n_neighbors": self._n_neighbors,
            "df": "by row" if isinstance(self.df, np.ndarray) else self.df and f"{self.df:g}",
            "mixing": self.mixing.dist.name if hasattr(self.mixing, "dist") else self.mixing,
            "noncentral": self.noncentrality is not None,
            "batch_shape": self.batch_shape,
        }
        return f"OrthantProblem({', '.join(f'{k}={v}' for k, v in details.items() if v)})"
