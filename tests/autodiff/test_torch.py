"""`orthantsk.torch`, with autograd and with `torch.func`."""

import numpy as np
import pytest
from known_answers import BOX, PAIRS, assert_fits_wheeze, box_answer, independent_answer, wheeze
from scipy import stats

from orthantsk._autodiff import Function

torch = pytest.importorskip("torch")
func = torch.func
wrappers = pytest.importorskip("orthantsk.torch")
logcdf, censored_logpdf = wrappers.logcdf, wrappers.censored_logpdf

PAIR = [[2.0, 0.6], [0.6, 1.0]]


def leaf(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-7), (torch.float32, 2e-3)])
@pytest.mark.parametrize("df", [None, 4])
def test_exact_derivatives(dtype, tolerance, df):
    given = {name: leaf(x, dtype) for name, x in BOX.items()}
    value, (log_prob, exact) = logcdf(**given, df=df), box_answer(df)
    value.backward()
    assert value.dtype == dtype and value.item() == pytest.approx(log_prob, abs=tolerance)
    for name, tensor in given.items():
        np.testing.assert_allclose(tensor.grad, exact[name], atol=tolerance, err_msg=name)
    assert given["x"].grad[3] == given["lower_limit"].grad[1] == 0


@pytest.mark.parametrize(("mean", "cov"), [(None, 2.0), ([0, 0, 0], 2.0), (None, [2.0] * 3)])
def test_gradients_take_the_callers_shapes_and_types(mean, cov):
    limits = np.array([[-1, 0.5, 2], [0, 1, -3]])
    x, variance = leaf(limits, torch.float32), leaf(cov)
    value = logcdf(x, mean, variance)
    value.sum().backward()
    in_x, in_variance = independent_answer(limits, 2.0)
    assert value.dtype == torch.float64 and variance.grad.sum() == pytest.approx(in_variance)
    np.testing.assert_allclose(x.grad, in_x, rtol=1e-6)


def test_integers_and_constants_give_the_default_type():
    for x in (torch.tensor([0, 0]), [0, 0]):
        found = logcdf(x, cov=np.eye(2))
        assert found.dtype == torch.float32 and found == pytest.approx(np.log(0.25))


def test_gradcheck_on_a_batch():
    arguments = leaf([[[0.3, 1]], [[1, 2]]]), leaf([[0, 0.1], [1, 0], [0, 0]]), leaf(PAIR)
    assert torch.autograd.gradcheck(logcdf, arguments, check_batched_grad=True)


def test_a_simulated_value_is_the_same_under_every_transformation():
    def function(mean):
        return logcdf(**BOX | {"mean": mean}, tilt=None)

    mean, (log_prob, exact) = torch.tensor(BOX["mean"]), box_answer()
    derivative, value = func.grad_and_value(function)(mean)
    derivatives, values = func.vmap(func.grad_and_value(function))(torch.stack([mean + 1, mean]))
    assert value == function(mean) == values[1] and 0 < abs(value - log_prob) < 1e-4
    assert torch.equal(derivative, derivatives[1]) and torch.equal(
        derivative, func.jacrev(function)(mean)
    )
    np.testing.assert_allclose(derivative, exact["mean"], atol=1e-3)


@pytest.mark.parametrize("name", BOX)
def test_nested_vmap(name):
    def function(own):
        return logcdf(**BOX | {name: own})

    scales = torch.tensor([[1, 1.1, 1.2], [1.3, 1.4, 1.5]], dtype=torch.float64)
    stacked = (torch.tensor(BOX[name])[..., None, None] * scales).requires_grad_()
    found = func.vmap(func.vmap(function, -1), -2)(stacked)
    found.sum().backward()
    derivative, value = func.grad_and_value(function)(stacked[..., 1, 2].detach())
    assert found[1, 2] == value and torch.equal(stacked.grad[..., 1, 2], derivative)


def test_derivatives_wait_for_the_backward_pass(monkeypatch):
    monkeypatch.delattr(Function, "derivatives")
    assert logcdf(leaf(0.5)).requires_grad
    with torch.no_grad():
        assert not logcdf(leaf(0.5)).requires_grad


def test_an_impossible_row_adds_nothing_to_the_gradient():
    rho = leaf(0.0)
    found = logcdf([[0, 0], [-np.inf, 0]], cov=[[1, rho], [rho, 1]])
    found.sum().backward()
    assert found[1] == -np.inf and rho.grad == pytest.approx(2 / np.pi)


@pytest.mark.parametrize("outer", [func.grad, func.jacfwd])
@pytest.mark.parametrize("inner", [func.grad, func.jacfwd])
def test_second_derivatives_are_refused(outer, inner):
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        outer(inner(logcdf))(torch.tensor(0.5))


def test_autograds_hessian_is_refused():
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.autograd.functional.hessian(lambda x: logcdf(x) + x**2, torch.tensor(0.5))


def test_inside_a_compiled_function():
    x = leaf([-1.0, 0.5])
    torch.compile(lambda x: logcdf(x + 0).sum(), backend="aot_eager")(x).backward()
    np.testing.assert_allclose(x.grad, independent_answer(np.array([-1.0, 0.5]), 1)[0])


def test_bad_input():
    with pytest.raises(ValueError, match="not symmetric"):
        logcdf(0, cov=torch.linalg.cholesky(leaf(PAIR)))
    with pytest.raises(ValueError, match="rectangular"):
        logcdf(0, cov=[[1, leaf(0.5)], [1]])
    with pytest.raises(TypeError, match="df is static"):
        logcdf(0, df=leaf(3.0))
    with pytest.raises(ValueError, match="complex"):
        logcdf(torch.tensor(1j))


def test_a_probit_reaches_its_maximum():
    designs, signs, counts = map(torch.tensor, wheeze())

    def loss_and_gradient(values):
        parameters = leaf(values)
        corr = torch.eye(4) + torch.tensor(PAIRS) @ parameters[4:]
        cov = corr * signs[:, :, None] * signs[:, None, :]
        loss = -counts @ logcdf(signs * (designs @ parameters[:4]), cov=cov, n_particles=128)
        loss.backward()
        return loss.item(), parameters.grad.numpy()

    assert_fits_wheeze(loss_and_gradient)


@pytest.mark.parametrize("smooth", [True, False])
def test_the_backward_pass_reuses_the_value(monkeypatch, smooth):
    x = leaf([-1.0, 0.5])
    found = logcdf(x, smooth=smooth)
    found += 1  # in place
    monkeypatch.delattr(Function, "_value")
    found.sum().backward()
    np.testing.assert_allclose(x.grad, independent_answer(np.array([-1.0, 0.5]), 1)[0])


def test_an_invalid_row_gives_nan_if_asked_to():
    rho = leaf([0, 1.5])
    cov = torch.eye(2) + rho[:, None, None] * (1 - torch.eye(2))
    found = logcdf([0, 0], cov=cov, invalid="nan")
    found.sum().backward()
    np.testing.assert_allclose(found.detach(), [np.log(0.25), np.nan])
    np.testing.assert_allclose(rho.grad, [2 / np.pi, np.nan])


def test_an_empty_batch():
    cov = leaf(PAIR)
    found = logcdf(torch.zeros(0, 2), cov=cov)
    found.sum().backward()
    assert found.shape == (0,) and not cov.grad.any()


def test_a_censored_likelihood_and_its_gradient():
    def function(y, mean, cov):  # the first is observed, and the second is at most y
        return censored_logpdf([y[0], -np.inf], y, mean, cov)

    given = leaf([0.3, 1.0]), leaf([0.0, 0.0]), leaf(PAIR)
    exact = stats.norm.logpdf(0.3, 0, 2**0.5) + stats.norm.logcdf(1, 0.09, 0.82**0.5)
    assert function(*given).item() == pytest.approx(exact)
    assert torch.autograd.gradcheck(function, given)


@pytest.mark.parametrize("df", [None, 5])
def test_winners_and_maxima_against_differences(df):
    def both(mean, root, floor):
        cov = root @ root.T
        return wrappers.argmax_proba(mean, cov, df=df), wrappers.expected_max(
            mean, cov, floor, df=df
        )

    rng = np.random.default_rng(0)
    point = leaf(rng.standard_normal((2, 3))), leaf(rng.standard_normal((3, 4))), leaf([0.3, -1])
    assert torch.autograd.gradcheck(both, point, eps=1e-4, atol=1e-5)
    jacobian = func.jacrev(wrappers.argmax_proba)(point[0][0].detach())
    torch.testing.assert_close(jacobian, jacobian.T)
