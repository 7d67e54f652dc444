"""The derivatives that singular problems have, and the errors for those that they lack."""

from itertools import combinations, pairwise

import numpy as np
import pytest
from exact_gradients import factor_covariance, factor_gradient
from oracles import equicorrelation
from scipy import integrate, special, stats

from orthantsk import AutoEstimator, GHKEstimator, OrthantProblem, SMCEstimator

inf = np.inf
ALL = ["lower", "upper", "mean", "cov", "A"]
constrained = OrthantProblem.from_constraints


def polygon_log_prob(A, cov, lower, upper, mean, df=None):
    """In polar coordinates about the mean, where the radius has a closed form."""
    rows = A @ np.linalg.cholesky(cov)
    walls, room = np.vstack([rows, -rows]), np.r_[upper - A @ mean, A @ mean - lower]
    walls, room = walls[room < inf], room[room < inf]

    def beyond(radius):
        return np.exp(-(radius**2) / 2) if df is None else (1 + radius**2 / df) ** (-df / 2)

    def along(angle):
        speed = walls @ [np.cos(angle), np.sin(angle)]
        near = (room / speed)[speed < 0].max(initial=0)
        return max(beyond(near) - beyond(max((room / speed)[speed > 0].min(initial=inf), 0)), 0)

    pairs = [list(pair) for pair in combinations(range(len(walls)), 2)]
    corners = [np.linalg.pinv(walls[pair]) @ room[pair] for pair in pairs]
    kinks = np.vstack([corners, walls[:, ::-1] * [1, -1], walls[:, ::-1] * [-1, 1]])
    angles = np.unique(np.r_[np.arctan2(kinks[:, 1], kinks[:, 0]), -np.pi, np.pi])
    parts = (
        integrate.fixed_quad(np.vectorize(along), *ends, n=100)[0]
        for ends in pairwise(angles)
        if ends[1] > ends[0] + 1e-12
    )
    return np.log(sum(parts) / (2 * np.pi))


@pytest.mark.parametrize("df", [None, 3])
@pytest.mark.parametrize(
    ("A", "lower", "upper"),
    [
        ([[1, -1], [1, 1], [0, 1]], [-1, -0.5, 0], [inf, 2, inf]),
        ([[1, 0], [-2, 0], [1, 1]], [-inf, -inf, 0.3], [1, 3, inf]),  # two are parallel
        (
            [[3, 2], [-1, -1], [0, 1], [-2, 0], [-1, -3]],
            [-inf, -2, -1, -1, -inf],
            [4, inf, 1, 2, 2],
        ),
    ],
)
def test_polygons_against_differences(A, lower, upper, df):
    rng = np.random.default_rng(0)
    at = {"A": A, "cov": [[2, 0.6], [0.6, 1]], "lower": lower, "upper": upper, "mean": [0.3, -0.2]}
    at = {name: np.array(x, float) for name, x in (at | ({"df": df} if df else {})).items()}
    found = AutoEstimator(random_state=0).gradient(constrained(**at), wrt=list(at))
    assert found.reliable
    for name, value in at.items():
        step = rng.standard_normal(value.shape)
        step = step + step.T if name == "cov" else step
        ahead, behind = (polygon_log_prob(**at | {name: value + h * step}) for h in (1e-5, -1e-5))
        error = (found.std_errors[name] * np.abs(step)).sum()
        assert error < (1e-5 if len(A) == 3 else 1e-2)
        slope = (found.derivatives[name] * step).sum()
        assert slope == pytest.approx((ahead - behind) / 2e-5, abs=5 * error + 1e-6)


def test_more_constraints_than_dimensions_need_no_wrt():
    """The third wall only touches the corner of the first two, whose cone is a quarter plane."""
    found = AutoEstimator().gradient(constrained([[1, -1], [1, 1], [1, 0]], np.eye(2), lower=0))
    face = stats.norm.pdf(0) / 2 / 0.25
    np.testing.assert_allclose(found.lower, [-face / 2**0.5] * 2 + [0], atol=1e-7)
    np.testing.assert_allclose(found.mean, [face * 2**0.5, 0], atol=1e-7)
    np.testing.assert_allclose(found.cov, np.diag([1, -1]) / np.pi, atol=1e-7)


def face_moments(loading, lower, upper):
    """For one factor: the integrals of X over the lower faces and the upper, divided by P."""
    factor, noise = np.linspace(-12, 12, 2401)[:, None], np.sqrt(1 - loading**2)
    ends = (np.array([lower, upper])[:, None] - factor * loading) / noise
    mass, density = special.ndtr(-ends[0]) - special.ndtr(-ends[1]), stats.norm.pdf(ends)
    mass = np.maximum(mass, 1e-30)
    weight = stats.norm.pdf(factor) * mass.prod(axis=1, keepdims=True)
    means = factor * loading + noise * (density[0] - density[1]) / mass
    faces = density / (noise * mass) * weight / weight.sum()
    moments = faces.swapaxes(1, 2) @ means
    for side, limit in enumerate((lower, upper)):
        np.fill_diagonal(moments[side], limit * faces[side].sum(axis=0))
    return moments


@pytest.mark.parametrize("estimator", [AutoEstimator(), GHKEstimator()])
@pytest.mark.parametrize(("low", "high"), [(-1.5, 2), (-4.5, 5), (1.5, 3), (0.5, 0.5001)])
def test_a_box_stated_wall_by_wall(instruction_set, estimator, low, high):
    loading = np.linspace(0.2, 0.8, 6)
    lower, upper = np.r_[np.full(5, min(low, 1.5)), low], np.r_[np.full(5, max(high, 2)), high]
    rows = np.vstack([np.eye(6), -np.eye(6), np.ones(6)])
    limits = np.r_[upper, -lower, upper.sum() + 1]  # the last wall is never reached
    problem = constrained(rows, factor_covariance(loading), upper=limits)
    found = estimator.set_params(random_state=0).gradient(problem, wrt=ALL)
    exact, moments = factor_gradient(loading, lower, upper), face_moments(loading, lower, upper)
    truth = exact | {"lower": np.zeros(13), "upper": np.r_[exact["upper"], -exact["lower"], 0]}
    truth["A"] = -np.vstack([moments[1], moments[0], np.zeros(6)])
    assert found.reliable
    for name in ALL:
        error, size = found.std_errors[name], np.abs(truth[name]).max()
        assert (np.abs(found.derivatives[name] - truth[name]) <= 7 * error + 1e-9 * size).all()
        assert error.max() <= 0.1 * size


@pytest.mark.parametrize(("low", "df"), [(-1, 4), (2, 4), (-30, 3)])
def test_a_student_with_a_repeated_coordinate(low, df):
    loading = np.array([0.5, 0.7, 0.6, 0.3, 0.8])
    twice, lower = [0, 1, 2, 3, 4, 0], np.r_[np.full(5, low), low - 1]
    problem = OrthantProblem(factor_covariance(loading)[np.ix_(twice, twice)], lower, df=df)
    found = SMCEstimator(random_state=0).gradient(problem, wrt=["mean", "lower"])
    truth = np.r_[factor_gradient(loading, low, inf, df)["lower"], 0]
    assert (np.abs(found.lower - truth) <= 6 * found.lower_std_error).all()
    assert found.lower_std_error.max() < 0.05 * np.abs(truth).max() and found.cov is None
    np.testing.assert_allclose(found.mean, -found.lower)


def test_each_row_of_a_batch_is_answered_as_it_would_be_alone():
    covs, lower = np.array([np.ones((3, 3)), equicorrelation(3)]), [0.5, 0, -1]
    found = AutoEstimator().gradient(covs, lower=lower, wrt="lower")
    np.testing.assert_allclose(found.lower[0], [-stats.norm.pdf(0.5) / stats.norm.sf(0.5), 0, 0])
    np.testing.assert_allclose(found.lower[1], AutoEstimator().gradient(covs[1], lower=lower).lower)


def test_walls_that_coincide():
    problem = constrained([[1, 0], [0, 1], [-2, 0]], np.eye(2), [1, 0, -inf], [inf, inf, -2])
    with pytest.raises(ValueError, match=r"lower\[0\] and upper\[2\].*wrt=\['mean', 'cov'\]"):
        AutoEstimator().gradient(problem)
    found = AutoEstimator().gradient(problem, wrt="mean")
    np.testing.assert_allclose(found.mean, stats.norm.pdf([1, 0]) / stats.norm.sf([1, 0]))
    # Here they lie outside the region.
    problem = constrained([[1], [1], [1]], [[1]], lower=[0, 0, 1])
    truth = -stats.norm.pdf(1) / stats.norm.sf(1)
    np.testing.assert_allclose(AutoEstimator().gradient(problem).lower, [0, 0, truth])


def test_a_coordinate_without_variance():
    cov = np.diag([1.0, 0])
    found = AutoEstimator().gradient(cov, lower=[0, -1], wrt="mean")
    np.testing.assert_allclose(found.mean, [2 * stats.norm.pdf(0), 0])
    with pytest.raises(ValueError, match=r"lower\[1\] limits a value that has no variance"):
        AutoEstimator().gradient(cov, lower=0, wrt="mean")


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (OrthantProblem(np.ones((3, 3)), [0, 1, 2]), r"singular.*\['mean', 'lower', 'upper'\]"),
        (constrained(np.eye(2), np.ones((2, 2)), [0, 1]), "cov is singular.*'A'"),
        (constrained([[1, 0], [0, 1], [-1, -1]], np.eye(2), lower=1), "probability 0"),
    ],
)
def test_what_does_not_exist_is_refused(problem, message):
    with pytest.raises(ValueError, match=message):
        AutoEstimator().gradient(problem)
