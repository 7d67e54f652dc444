import copy
import io
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone
from stored import COV, X, objects

import orthantsk


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        found = super().find_class(module, name)
        is_foreign = module.startswith(("numpy", "sklearn.gaussian_process.kernels"))
        assert is_foreign or found is getattr(orthantsk, name), (module, name)
        assert module.startswith("numpy") or "._" not in module
        return found


def assert_ready_for_fitting(kept):
    frozen, smooth = kept["frozen"], kept["smooth"]
    assert frozen.estimate(np.eye(15), upper=0).log_prob == pytest.approx(frozen.log_prob_)
    assert frozen.prob_ == pytest.approx(0.5**15)
    with pytest.raises(ValueError, match="was frozen for"):
        frozen.estimate(np.eye(16), upper=0)
    np.testing.assert_allclose(smooth.estimate(kept["conditional"]).prob, 1 / 16)
    found = smooth.gradient_censored(kept["kernel"], wrt="theta")
    assert found.log_prob == pytest.approx(stats.norm.logpdf(1) + np.log(1 / 16))
    assert kept["likelihood"].interval()[1] == pytest.approx(stats.norm.logpdf(0, scale=0.01))
    single, batch = (one.derivatives["precision"] for one in kept["gradients"])
    # log P has a term log Phi(sqrt(q)) for each diagonal entry q.
    np.testing.assert_allclose(
        single.toarray(), np.eye(5) * stats.norm.pdf(1) / stats.norm.cdf(1) / 2
    )
    assert batch.shape == (2,) and batch[1].toarray() == pytest.approx(single.toarray())


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("source", [None, *sorted(Path(__file__).parent.glob("stored-*.pickle"))])
def test_stored_objects_hold_only_public_classes_and_still_work(source):
    kept = PublicOnly(io.BytesIO(source.read_bytes() if source else pickle.dumps(objects()))).load()
    markov = 1 / 8 + np.arcsin(
        [0.5 / 1.25**0.5, 0.25 / 1.3125**0.5, 0.625 / 1.640625**0.5]
    ).sum() / (4 * np.pi)
    found = orthantsk.SMCEstimator(random_state=0).estimate(kept["problems"]).prob
    expected = [1 / 4, 1 / 4, markov, 1 / 8, 1 / 4, 1 / 4]  # the last is from format 3 on
    np.testing.assert_allclose(found, expected[: max(len(found), 5)], rtol=1e-3)
    assert not kept["problems"][0].cov.flags.writeable
    for estimator in kept["estimators"]:
        assert estimator.prob_ == pytest.approx(1 / 4, rel=0.02) and estimator.sample(5).min() >= 0
    for model in kept["models"]:
        assert model.log_likelihood(X, model.predict(X)).mean() > model.log_likelihood_ / len(X)
        assert model.aic_ < model.bic_ and "AIC" in model.summary().to_html()
        assert model.wald_test(model.param_names_[0]).statistic == pytest.approx(
            model.summary().z[0] ** 2
        )
        assert clone(model).fit(X, model.sample(X, 0)).converged_
    for model in kept.get("grouped", []):  # from format 4 on
        shift = model.predict_proba(X[:20], groups=range(20)) - model.predict_proba(X[:20])
        assert np.corrcoef(shift[:, -1], model.random_effects_[:, 0])[0, 1] > 0.5
        assert kept["factors"].loadings_.min() > 0 and kept["test"].p_value < 1e-6
    for field in kept.get("fields", []):  # from format 5 on
        estimate = orthantsk.SMCEstimator(random_state=0).estimate(field)
        assert estimate.prob == pytest.approx(1 / 4, rel=0.02) and field.approximation_error < 0.05
    assert all(problem.approximation_error == 0 for problem in kept["problems"])
    assert all(problem.noncentrality is None for problem in kept["problems"])
    if noncentral := kept.get("noncentral"):  # from format 6 on
        np.testing.assert_allclose(noncentral.prob_, stats.nct.sf(1, 5, [0, 1]), rtol=1e-9)
        assert noncentral.sample(3).min() >= 1 and noncentral.mean_std_error_.shape == (2, 1)
    if "auto" in kept:  # from format 8 on
        assert kept["auto"].estimate_.method.tolist() == ["factors", "small"]
        np.testing.assert_allclose(kept["auto"].estimate_complement().prob, [4 / 5, 2 / 3])
    else:
        assert (
            kept["estimators"][0].estimate_.method is kept["estimators"][0].estimate_.reason is None
        )
    for estimator in kept["estimators"]:  # this uses the settings that were stored
        assert estimator.estimate_complement().prob == pytest.approx(3 / 4, rel=0.02)
    if "auto" in kept:
        assert kept["auto"].get_params()["smooth"] is False
    assert kept["records"][0].derivatives["cov"] is kept["records"][0].cov
    chain = orthantsk.AutoEstimator().gradient(kept["problems"][2], wrt="scale")
    assert chain.derivatives["scale"].shape == (3,)
    if "fitting" in kept:  # from format 9 on
        assert_ready_for_fitting(kept["fitting"])
    if "dependent" in kept:  # from format 10 on
        table = pd.DataFrame(kept["dependent"]["columns"])
        for model, arguments, chances in kept["dependent"]["models"]:
            np.testing.assert_allclose(model.predict_proba(table, **arguments), chances, atol=2e-3)
            assert "likelihood" in str(model.summary())
    if "questions" in kept:  # from format 11 on
        test, largest, curve = kept["questions"]
        reach = stats.studentized_range.ppf(0.9, 4, 12)
        np.testing.assert_allclose(test.conf_int(0.9)[0], [1 - reach, 1 + reach])
        assert test.pvalues[0] == pytest.approx(stats.studentized_range.sf(1, 4, 12))
        assert largest.value == pytest.approx(np.pi**-0.5) and "1 - 0" in str(test)
        np.testing.assert_allclose([*largest.derivatives["mean"], curve[1].prob], [0.5, 0.5, 1 / 3])
    if "observed" in kept:  # from format 7 on
        mean = orthantsk.TruncatedMVTSampler(random_state=0).fit(kept["observed"]).mean_
        np.testing.assert_allclose(mean[[97, 100, 103]], np.exp([-1, 0, -1]), atol=0.02)
        found = orthantsk.QuadratureEstimator().estimate(kept["several df"]).prob
        np.testing.assert_allclose(found, [3 / 4, stats.norm.cdf(1)])
        assert kept["by levels"].class_order == "levels" and kept["by levels"].predict(X).any()
    gradient, expectation, summary = kept["records"]
    assert (summary.lower < summary.estimate).all()
    assert (
        (gradient.mean > 0).all()
        and (expectation.value > 0).all()
        and "intercept[1]" in str(summary)
    )


def test_a_reloaded_sampler_continues_its_stream():
    sampler = orthantsk.TruncatedMVTSampler(random_state=0).fit(COV, lower=0, mixing=stats.gamma(3))
    sampler.sample(3)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(sampler)).sample(3), sampler.sample(3))


def test_release_0_1_0_gives_its_old_values():
    kept = pickle.loads(Path(__file__).with_name("stored-0.1.0.pickle").read_bytes())
    ghk, *_, sampler = kept["estimators"]
    assert (ghk.log_prob_, ghk.std_error_) == (-1.3856916071063001, 0.0009018136558746726)
    assert (sampler.log_prob_, sampler.mean_[0]) == (-1.386608349951599, 1.3792326880398582)
    mean = 4 * (1 / 4 + np.arcsin(1 / 3) / (2 * np.pi)) / np.sqrt(4 * np.pi) / (1 / 4)
    assert sampler.mean_std_error_[0] == pytest.approx(sampler.mean_[0] - mean)
    assert sampler.mean_[0] == 1.3792326880398582
    firsts = [0.12225962692238238, 1.0008468438743408, -0.24538696388372502]
    assert [model.params_[0] for model in kept["models"]] == firsts
    scores = [model.log_likelihood(X, model.predict(X)).sum() for model in kept["models"]]
    # The first was simulated then, and is exact now.
    np.testing.assert_allclose(scores, [-93.040866662, -55.345922214, -100.619463727], atol=1e-3)
    gradient, expectation, summary = kept["records"]
    assert (gradient.mean[0], vars(gradient)["cov_std_error"]) == (0.3431847071315757, None)
    assert (expectation.value[0], summary.estimate[0]) == (1.3716193993856214, 1.0008468438743408)
    assert all(problem.repair_distance == 0 for problem in kept["problems"])
    assert np.isfinite(sampler.logpdf(pd.Series([1, 1, 1], list("abc"))))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_panels_of_format_3_give_their_old_values():
    """A normal and a Student panel, each stored with what it computed then."""
    groups = np.arange(len(X)) // 6
    for kept in pickle.loads(Path(__file__).with_name("panels-format-3.pickle").read_bytes()):
        model, y = kept["model"], kept["y"]
        np.testing.assert_allclose(
            model.log_likelihood(X, y, groups), kept["log_likelihood"], atol=0.01
        )
        np.testing.assert_allclose(model.predict_proba(X), kept["proba"], atol=1e-9)
        np.testing.assert_allclose(model.marginal_effects(X), kept["effects"], atol=1e-9)
        np.testing.assert_array_equal(model.summary().std_error, kept["errors"])


def test_every_pickle_is_stamped_and_a_later_format_is_refused():
    kept = objects()
    kinds = [one for group in kept.values() if isinstance(group, list) for one in group]
    kinds += [
        kept["test"],
        kept["estimators"][0].estimate_,
        orthantsk.metrics.log_likelihood_scorer,
    ]
    for one in kinds:
        state = one.__getstate__()
        assert state["_format"] == 11
        with pytest.raises(ValueError, match=f"{type(one).__name__} was stored in format 12"):
            copy.copy(one).__setstate__(state | {"_format": 12})


def test_labels_are_stored_as_plain_data():
    days = pd.date_range("2020-01-01", periods=3)
    problem = orthantsk.OrthantProblem(pd.DataFrame(COV, days, days), pd.Series([0, 1, 2], days))
    loaded = PublicOnly(io.BytesIO(pickle.dumps(problem))).load()
    sampler, x = orthantsk.TruncatedMVTSampler().fit(loaded), pd.Series([0.5, 1.5, 2.5], days)
    assert sampler.logpdf(x[::-1]) == sampler.logpdf(x.to_numpy()) > -np.inf
