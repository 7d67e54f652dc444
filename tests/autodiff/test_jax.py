"""`orthantsk.jax`, under each of JAX's transformations."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from known_answers import BOX, PAIRS, assert_fits_wheeze, box_answer, independent_answer, wheeze
from scipy import stats

from orthantsk._autodiff import Function

jax = pytest.importorskip("jax")
jnp = jax.numpy
wrappers = pytest.importorskip("orthantsk.jax")
logcdf, censored_logpdf = wrappers.logcdf, wrappers.censored_logpdf

PAIR = np.array([[2.0, 0.6], [0.6, 1.0]])


@pytest.fixture(autouse=True)
def doubles():
    """In this thread only, so a callback in another finds x64 off."""
    with x64(True):
        yield


def x64(on):
    return (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(on)


def box(dtype=float):
    return {name: jnp.asarray(x, dtype) for name, x in BOX.items()}


@pytest.mark.parametrize(
    ("on", "dtype", "df", "tolerance"),
    [(True, "float64", None, 1e-8), (True, "float64", 4, 1e-7), (True, "float32", 4, 2e-3),
     (False, "float32", None, 1e-3)],
)  # fmt: skip
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_exact_derivatives(on, dtype, df, tolerance, derivative):
    log_prob, exact = box_answer(df)

    def function(given):
        return logcdf(**given, df=df)

    with x64(on):
        value, derivatives = function(box(dtype)), jax.jit(derivative(function))(box(dtype))
    assert value.dtype == dtype and float(value) == pytest.approx(log_prob, abs=tolerance)
    for name, derivative in derivatives.items():
        assert derivative.dtype == dtype
        np.testing.assert_allclose(derivative, exact[name], atol=tolerance, err_msg=name)
    assert derivatives["x"][3] == derivatives["lower_limit"][1] == 0


def test_gradients_take_the_callers_shapes_and_types():
    x = jnp.array([[-1, 0.5, 2], [0, 1, -3]], "float32")
    in_x, in_variance = independent_answer(np.asarray(x, float), 2.0)
    for mean in (None, np.zeros(3)):  # six problems in one dimension, or two in three
        found = jax.grad(lambda x, v, mean=mean: logcdf(x, mean, v).sum(), (0, 1))(x, 2.0)
        assert found[0].dtype == "float32" and found[1].shape == ()
        np.testing.assert_allclose(found[0], in_x, rtol=1e-6)
        np.testing.assert_allclose(found[1], in_variance, rtol=1e-6)
    diagonal = jax.grad(lambda v: logcdf(x, cov=v).sum())(jnp.full(3, 2.0))
    assert diagonal.sum() == pytest.approx(in_variance)
    assert logcdf(jnp.array([0, 0]), cov=[1, 1]) == pytest.approx(np.log(0.25))


def test_constants_keep_their_digits_without_x64():
    with x64(False):
        found = jax.jit(lambda v: logcdf(1e9 + 1, mean=1e9, cov=v))(1.0)
    assert float(found) == pytest.approx(np.log(0.8413447))


def test_doubles_survive_a_callback_in_a_thread_without_x64():
    x = jnp.full(2, 1e9 + 1)
    compiled = jax.jit(lambda x: logcdf(x, mean=1e9)).lower(x).compile()
    with ThreadPoolExecutor(1) as other:
        found = other.submit(compiled, x).result()
    np.testing.assert_allclose(found, np.log(0.8413447460685429), rtol=1e-13)


def test_a_simulated_value_is_the_same_under_every_transformation():
    def function(mean):
        return logcdf(BOX["x"], mean, BOX["cov"], lower_limit=BOX["lower_limit"], tilt=None)

    mean, (log_prob, exact) = jnp.asarray(BOX["mean"]), box_answer()
    value, derivative = jax.value_and_grad(function)(mean)
    batch = jax.jit(jax.vmap(jax.value_and_grad(function)))(jnp.stack([mean + 1, mean]))
    assert value == function(mean) == jax.jit(function)(mean) == batch[0][1]
    assert (derivative == batch[1][1]).all() and 0 < abs(value - log_prob) < 1e-4
    np.testing.assert_allclose(derivative, exact["mean"], atol=1e-3)


@pytest.mark.parametrize("name", BOX)
def test_nested_vmap_is_one_call_without_derivatives(name, monkeypatch):
    calls, original = [], Function.value
    monkeypatch.setattr(Function, "value", lambda *given: calls.append(1) or original(*given))
    monkeypatch.delattr(Function, "value_and_gradient")
    scales, shifts = np.array([1, 1.1, 1.2]), np.array([0, 0.5])

    def function(own, shift):
        given = BOX | {name: own}
        return logcdf(**given | {"x": given["x"] + shift + np.zeros((2, 1))})

    nested = jax.vmap(jax.vmap(function, (-1, None)), (None, 0))
    found = nested(BOX[name][..., None] * scales, shifts)
    assert found.shape == (2, 3, 2) and len(calls) == 1
    assert (found[1, 2] == function(BOX[name] * 1.2, 0.5)).all()


def test_impossible_rows_and_infinite_limits_leave_no_nan():
    x = jnp.array([[0, jnp.inf], [-jnp.inf, 1], [-1, 1]])

    def function(cov):
        return logcdf(x, cov=cov, lower_limit=[[-np.inf] * 2] * 2 + [[-1, 0]])

    np.testing.assert_allclose(jax.jit(function)(PAIR), [np.log(0.5), -np.inf, -np.inf])
    np.testing.assert_allclose(jax.jit(jax.jacrev(function))(PAIR), 0, atol=1e-15)
    assert jax.jvp(lambda s: logcdf(x[0] * s, cov=PAIR), (1.0,), (1.0,))[1] == 0


def test_inside_scan_and_checkpoint():
    step = jax.checkpoint(lambda total, x: (total + logcdf(x), None))
    x = np.array([-1.0, 0.5])
    found = jax.grad(lambda x: jax.lax.scan(step, 0.0, x)[0])(x)
    np.testing.assert_allclose(found, independent_answer(x, 1)[0])


def test_jaxs_own_check_of_gradients():
    check_grads = pytest.importorskip("jax.test_util").check_grads
    check_grads(logcdf, (jnp.array([0.3, 1]), jnp.zeros(2), jnp.asarray(PAIR)), order=1)


@pytest.mark.parametrize("outer", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("inner", [jax.grad, jax.jacfwd])
def test_second_derivatives_are_refused(outer, inner):
    for function in (logcdf, jax.jit(logcdf)):
        with pytest.raises(NotImplementedError, match="first derivatives only"):
            outer(inner(function))(0.5)


def test_bad_input():
    indefinite = jnp.array([[1.0, 2], [2, 1]])
    with pytest.raises(ValueError, match="not positive semidefinite"):
        logcdf(0, cov=indefinite)
    with pytest.raises(ValueError, match="not positive semidefinite"):
        jax.grad(lambda cov: logcdf(0, cov=cov, invalid="raise"))(indefinite)
    with pytest.raises(Exception, match="not positive semidefinite"):  # JAX chooses the type
        jax.jit(lambda cov: logcdf(0, cov=cov, invalid="raise"))(indefinite).block_until_ready()
    with pytest.raises(ValueError, match="upper has length 3"):
        jax.jit(logcdf)(jnp.zeros(3), cov=PAIR)
    with pytest.raises(TypeError, match="df is static"):
        jax.grad(lambda df: logcdf(0, df=df))(3.0)
    with pytest.raises(ValueError, match="complex"):
        logcdf(jnp.array(1j))


def test_a_probit_reaches_its_maximum():
    designs, signs, counts = wheeze()

    def loss(parameters):
        corr = np.eye(4) + PAIRS @ parameters[4:]
        cov = corr * signs[:, :, None] * signs[:, None, :]
        return -counts @ logcdf(signs * (designs @ parameters[:4]), cov=cov, n_particles=128)

    assert_fits_wheeze(jax.jit(jax.value_and_grad(loss)))


def test_a_last_axis_of_one_and_a_df_for_each_row():
    dfs = np.array([2.0, 7.0, np.inf])

    def total(limits):  # the orthant's probability is 1/4, and each wall's share of it is 1/2
        return logcdf(limits[:, None], cov=np.eye(2), df=dfs).sum()

    derivatives = jax.jit(jax.vmap(jax.grad(total)))(np.zeros((2, 3)))
    np.testing.assert_allclose(derivatives, [4 * stats.t.pdf(0, dfs)] * 2, rtol=1e-6)


def test_a_traced_call_gives_nan_for_an_invalid_row():
    function = jax.value_and_grad(lambda rho: logcdf([0, 0], cov=[[1, rho], [rho, 1]]))
    values, slopes = jax.jit(jax.vmap(function))(jnp.array([0, 1.5, jnp.nan]))
    np.testing.assert_allclose(values, [np.log(0.25), np.nan, np.nan])
    np.testing.assert_allclose(slopes, [2 / np.pi, np.nan, np.nan])


def test_an_empty_batch():
    def total(rho, x):
        return logcdf(x, cov=[[1, rho], [rho, 1]]).sum()

    for function in (jax.value_and_grad(total), jax.jit(jax.value_and_grad(total))):
        assert function(0.5, jnp.zeros((0, 2))) == (0, 0)
    assert jax.vmap(logcdf)(jnp.zeros(0)).shape == (0,)


_SHARDED = """
import jax, numpy as np
from jax.sharding import Mesh, PartitionSpec as P
from orthantsk.jax import logcdf

def total(x, rho):
    return logcdf(x, cov=[[1, rho], [rho, 1]]).sum()

mesh, x = Mesh(np.array(jax.devices()), ("i",)), np.arange(8.0).reshape(4, 2) / 8
specs = {"mesh": mesh, "in_specs": (P("i"), P()), "out_specs": P()}
summed = jax.shard_map(lambda *given: jax.lax.psum(total(*given), "i"), **specs)
found, expected = (jax.jit(jax.value_and_grad(f, (0, 1)))(x, 0.5) for f in (summed, total))
jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), found, expected)
"""


@pytest.mark.skipif(not hasattr(jax, "shard_map"), reason="it is experimental in this JAX")
def test_a_gradient_through_shard_map():
    two_devices = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    subprocess.run([sys.executable, "-c", _SHARDED], env=two_devices, check=True)


def test_a_censored_likelihood_and_its_gradient():
    def function(y, mean, cov):  # the first is observed, and the second is at most y
        return censored_logpdf(jnp.array([y[0], -jnp.inf]), y, mean, cov)

    given = jnp.array([0.3, 1.0]), jnp.zeros(2), jnp.asarray(PAIR)
    exact = stats.norm.logpdf(0.3, 0, 2**0.5) + stats.norm.logcdf(1, 0.09, 0.82**0.5)
    assert jax.jit(function)(*given) == pytest.approx(exact)
    pytest.importorskip("jax.test_util").check_grads(function, given, order=1)


@pytest.mark.parametrize("df", [None, 5])
def test_winners_and_maxima_against_differences(df):
    from jax.test_util import check_grads

    def both(mean, root, floor):
        cov = root @ root.T
        return wrappers.argmax_proba(mean, cov, df=df), wrappers.expected_max(
            mean, cov, floor, df=df
        )

    rng = np.random.default_rng(0)
    point = tuple(map(jnp.asarray, (rng.standard_normal((2, 3)), rng.standard_normal((3, 5)), 0.3)))
    check_grads(jax.jit(both), point, order=1, atol=1e-5, rtol=1e-5)
    mapped = jax.vmap(both, in_axes=(0, None, None))(*point)
    for one, other in zip(mapped, both(*point)):
        np.testing.assert_allclose(one, other, rtol=1e-9)
    in_mean = jax.grad(lambda mean: wrappers.expected_max(mean, 2.0, df=df))(point[0][0])
    np.testing.assert_allclose(in_mean, wrappers.argmax_proba(point[0][0], 2.0, df=df), rtol=1e-9)
