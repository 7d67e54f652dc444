"""Calls from many threads at once, which truly overlap on free-threaded Python."""

import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from oracles import random_covariance

import orthantsk as o


def test_threads_that_share_problems_and_estimators_get_the_answers_of_one():
    cov, estimator = (
        random_covariance(14, np.random.default_rng(0)),
        o.AutoEstimator(random_state=0),
    )
    problems = [
        o.OrthantProblem(cov[:size, :size], upper=upper, df=df)
        for size in (2, 3, 6, 14)
        for upper, df in ((0, None), (1, 5), (12, None))
    ]
    problems += [
        o.OrthantProblem.from_markov(0.5, np.ones(30), 0),
        o.OrthantProblem.from_factors(cov[:, :2] / 10, 1, 0),
    ]
    tasks = estimator.estimate, estimator.gradient, estimator.estimate_cumulative
    calls = [partial(task, problem) for problem in problems for task in tasks]
    with ThreadPoolExecutor(8) as pool:  # first, so that they also race to fill the caches
        together = list(pool.map(lambda call: call().log_prob, np.repeat(calls, 3)))
    for call, found in zip(calls, zip(*[iter(together)] * 3)):
        np.testing.assert_array_equal(found, [call().log_prob] * 3)


@pytest.mark.skipif(
    not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="This Python has a GIL."
)
def test_no_kernel_turns_the_gil_back_on():
    o.MultivariateProbit().fit(None, [0, 1, 1])
    assert not sys._is_gil_enabled()
