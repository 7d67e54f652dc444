import numpy as np
import pytest
from scipy import sparse, stats
from sklearn.exceptions import NotFittedError

from orthantsk import OrthantProblem, SMCEstimator, TruncatedMVTSampler

I2, nan = np.eye(2), np.nan
ROUNDED = [[1, 0.9, 0.9], [0.9, 1, 0.61], [0.9, 0.61, 1]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cov": np.diag([1, -1])}, r"cov\[1, 1\] is negative.*repair=True"),
        ({"cov": ROUNDED}, "cov is not positive semidefinite.*negative eigenvalues.*repair=True"),
        ({"cov": [I2, [[1, 2], [2, 1]]]}, r"cov\[1\] is not positive semidefinite"),
        ({"cov": [[0, 1], [1, 1]]}, r"cov\[0, 1\] must be 0"),
        ({"cov": [[1, 0.5], [0.1, 1]]}, r"not symmetric: cov\[0, 1\]"),
        ({"cov": [[1, nan], [nan, 1]]}, r"cov\[0, 1\] is NaN"),
        ({"cov": [[np.inf]]}, r"cov\[0, 0\] is inf"),
        ({"cov": np.ones((2, 3))}, "square.*list of problems"),
        ({"cov": np.ones((0, 0))}, "non-empty"),
        ({"cov": [[1, 0], [0]]}, "cov must be a rectangular array"),
        ({"cov": I2 * 1j}, "real numbers"),
        ({"cov": "identity"}, "real numbers"),
        ({"lower": [0, nan]}, r"lower\[1\] is NaN"),
        ({"lower": [0, 2], "upper": 1}, r"lower\[1\] = 2.0 is above upper\[1\]"),
        ({"upper": [1, 2, 3]}, "upper has length 3"),
        ({"mean": [0, np.inf]}, r"mean\[1\] is inf"),
        ({"lower": np.zeros((3, 2)), "mean": np.zeros((4, 2))}, "do not broadcast"),
        ({"lower": np.zeros((0, 2))}, "batch is empty"),
        *(({"df": df}, "df must be a positive") for df in (0, -1, nan, "3", True)),
        ({"df": [3, 0]}, r"df\[1\] must be a positive"),
        ({"df": [3, nan]}, r"df\[1\] is NaN; use inf for the normal"),
        ({"df": [3, 4], "lower": np.zeros((3, 2))}, r"do not broadcast.*df has \(2,\)"),
        ({"df": [3, 4], "mixing": stats.expon()}, "only one"),
        ({"repair": "yes"}, "repair must be True or False"),
        ({"cov": np.diag([1, -1]), "repair": True}, "keeps the variances"),
        ({"cov": [[1, 0.5], [0.1, 1]], "repair": True}, "not symmetric"),
        ({"cov": [[1e-300, 1e300], [1e300, 1e-300]]}, "not positive semidefinite"),
        ({"df": 3, "mixing": stats.expon()}, "only one"),
        ({"mixing": stats.norm()}, "positive numbers"),
        ({"mixing": stats.poisson(3)}, "frozen continuous"),
        ({"mixing": stats.gamma}, "frozen continuous"),
    ],
)
def test_bad_problem(arguments, message):
    with pytest.raises(ValueError, match=message):
        OrthantProblem(**{"cov": I2} | arguments)


@pytest.mark.parametrize(
    ("constructor", "arguments", "message"),
    [
        ("from_markov", (0.5, 1), "some argument must be a vector"),
        ("from_markov", (0.5, [1, 0]), r"scale\[1\] must be positive"),
        ("from_markov", ([0.5] * 3, [1, 1]), "coef has length 3"),
        ("from_constraints", (np.ones((3, 3)), I2), "A must be a matrix"),
        ("from_constraints", (np.ones((3, 2)), I2, [0, 0]), "lower has length 2"),
        ("from_precision", (np.ones((2, 2)),), "precision is singular"),
        ("from_precision", (sparse.csr_array([[1, 2], [2, 1]]),), "not positive definite"),
        ("from_precision", (sparse.csr_array([[2, 1], [0, 2]]),), "not symmetric"),
        ("from_precision", (sparse.csr_array([[nan, 0], [0, 2]]),), "NaN"),
    ],
)
def test_bad_constructor_arguments(constructor, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(OrthantProblem, constructor)(*arguments)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n_particles", 0), ("n_particles", 10.5), ("n_repeats", -1), ("rtol", 0), ("rtol", nan),
        ("max_points", None), ("tilt", "best"), ("reorder", "yes"), ("qmc", None),
        ("ess_threshold", nan), ("ess_threshold", 500), ("resampling", "fast"), ("move", None),
        ("alpha", 1.5), ("block_size", 0), ("n_moves", "many"), ("n_jobs", 0), ("verbose", "a"),
        ("random_state", -1), ("random_state", "0"), ("method", "mcmc"),
    ],
)  # fmt: skip
def test_bad_parameter(name, value):
    with pytest.raises(ValueError, match=f"^{name} must be"):
        TruncatedMVTSampler(**{name: value}).fit(I2)


def test_misuse():
    problem, estimator = OrthantProblem(I2, 0), SMCEstimator()
    for call in (estimator.estimate, estimator.sample, estimator.score):
        with pytest.raises(NotFittedError):
            call()
    with pytest.raises(ValueError, match="beside a problem"):
        estimator.estimate(problem, lower=1)
    with pytest.raises(TypeError, match="lowr"):
        estimator.estimate(I2, lowr=1)
    with pytest.raises(ValueError, match="mixes problems"):
        estimator.estimate([problem, I2])
    with pytest.raises(ValueError, match="one dimension"):
        estimator.fit([problem, OrthantProblem(1)]).sample()
    with pytest.raises(ValueError, match="n_samples"):
        estimator.fit(problem).sample(0)
    with pytest.raises(ValueError, match="level"):
        estimator.estimate().interval(95)


def test_problem_is_immutable_and_owns_its_arrays():
    cov = np.eye(2)
    problem = OrthantProblem(cov)
    cov[0, 0] = 9
    assert problem.cov[0, 0] == 1
    with pytest.raises(AttributeError):
        problem.df = 3
    with pytest.raises(ValueError, match="read-only"):
        problem.lower[0] = 0


@pytest.mark.parametrize(
    "request_",
    [
        lambda: OrthantProblem(np.broadcast_to(1.0, (10**6, 10**6))),
        lambda: OrthantProblem(I2, np.zeros((10**6, 1, 2)), mean=np.zeros((10**6, 2))),
        lambda: OrthantProblem(I2, np.broadcast_to(0.0, (10**12, 2))),
        lambda: SMCEstimator(n_particles=10**12).estimate(np.eye(3) + 1, lower=0),
        lambda: SMCEstimator(n_repeats=10**12).estimate(np.eye(3) + 1, lower=0),
        lambda: TruncatedMVTSampler(n_particles=10**12).fit(np.eye(3) + 1).sample(),
        lambda: SMCEstimator().fit(I2, lower=0).sample(10**12),
        lambda: SMCEstimator().gradient(OrthantProblem.from_markov(0.5, np.ones(10**6), 0)),
    ],
)
def test_impossible_sizes_are_refused(request_):
    with pytest.raises(MemoryError, match=r"would need [\d,.]+ GB"):
        request_()
