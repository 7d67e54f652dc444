import io
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from stored import COV, X, objects

import orthantsk


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        found = super().find_class(module, name)
        assert module.startswith("numpy") or found is getattr(orthantsk, name), (module, name)
        assert module.startswith("numpy") or "._" not in module
        return found


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("source", [None, *sorted(Path(__file__).parent.glob("stored-*.pickle"))])
def test_stored_objects_hold_only_public_classes_and_still_work(source):
    kept = PublicOnly(io.BytesIO(source.read_bytes() if source else pickle.dumps(objects()))).load()
    markov = 1 / 8 + np.arcsin(
        [0.5 / 1.25**0.5, 0.25 / 1.3125**0.5, 0.625 / 1.640625**0.5]
    ).sum() / (4 * np.pi)
    found = orthantsk.SMCEstimator(random_state=0).estimate(kept["problems"]).prob
    np.testing.assert_allclose(found, [1 / 4, 1 / 4, markov, 1 / 8, 1 / 4], rtol=1e-3)
    assert not kept["problems"][0].cov.flags.writeable
    for estimator in kept["estimators"]:
        assert estimator.prob_ == pytest.approx(1 / 4, rel=0.02) and estimator.sample(5).min() >= 0
    for model in kept["models"]:
        assert model.log_likelihood(X, model.predict(X)).mean() > model.log_likelihood_ / len(X)
    gradient, expectation, summary = kept["records"]
    assert (
        (gradient.mean > 0).all()
        and (expectation.value > 0).all()
        and "intercept[1]" in str(summary)
    )


def test_a_reloaded_sampler_continues_its_stream():
    sampler = orthantsk.TruncatedMVTSampler(random_state=0).fit(COV, lower=0, mixing=stats.gamma(3))
    sampler.sample(3)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(sampler)).sample(3), sampler.sample(3))
