"""A seeded slice of the sweep for silent misses. `benchmarks/silent_misses.py` runs it whole."""

import numpy as np
import pytest
from scipy.special import ndtr
from sweep import tasks
from sweep.questions import QUESTIONS
from sweep.simulation import make_case
from sweep.structures import STRUCTURES
from sweep.trials import MAX_MISS, run_trial

from orthantsk import AutoEstimator, SMCEstimator

N_DRAWS = 40_000


@pytest.mark.parametrize("structure", STRUCTURES)
def test_no_silent_miss(structure):
    first = 100 * list(STRUCTURES).index(structure)
    trials = [run_trial(seed, N_DRAWS, structure=structure) for seed in range(first, first + 20)]
    assert not [trial for trial in trials if trial.silent_miss]
    assert sum(trial.warned for trial in trials) <= 2


@pytest.mark.parametrize("task", [tasks.value, tasks.complement, tasks.gradient])
def test_the_judge_sees_a_wrong_answer(task):
    class Shifted(SMCEstimator):
        """Answers about a box that is slightly off."""

        def estimate(self, problem):
            return super().estimate(wrong)

        def estimate_complement(self, problem):
            return super().estimate_complement(wrong)

        def gradient(self, problem, wrt):
            return super().gradient(wrong, wrt=wrt)

    case = make_case(3, N_DRAWS, structure="dense", law="normal", limits="wide")
    deviations = np.linalg.norm(case.root, axis=1)
    wrong = case.build(**case.keywords | {"mean": case.keywords["mean"] + deviations})
    assert task(case, SMCEstimator(random_state=0), False) < MAX_MISS
    assert task(case, Shifted(random_state=0), False) > MAX_MISS


def test_a_mode_that_the_judge_misses():
    """One factor z under two narrow modes of the scale, of which the judge hits only one."""
    case, z = make_case(1004937, 100_000), np.linspace(-6, 0, 3001)
    loadings, noise, given = case.root[:, 0], case.root[-1, -1], case.keywords
    scales = given["mixing"].ppf((np.arange(1000) + 0.5) / 1000)[:, None]
    density = np.exp(-z * z / 2)
    for low, high, mean, loading in zip(given["lower"], given["upper"], given["mean"], loadings):
        below, above = (ndtr(((end - mean) / scales - loading * z) / noise) for end in (low, high))
        density = density * (above - below)
    truth = (density @ (z * z - 1)).sum() / density.sum()
    found = AutoEstimator().gradient(case.problem).cov
    assert 2 * loadings @ found @ loadings == pytest.approx(truth, abs=1e-3)


@pytest.mark.filterwarnings("ignore:1 of 5 probabilities are unreliable")
def test_a_count_allows_for_what_a_collapsed_box_has_missed():
    case = make_case(2001021, N_DRAWS)
    values, given = case.all_draws().T + case.keywords["mean"], case.keywords
    truth = np.mean(((given["lower"] < values) & (values < given["upper"])).sum(axis=1) == 3)
    found = SMCEstimator(random_state=1).estimate_count(case.problem)[3]
    error = np.hypot(found.std_error, (N_DRAWS * truth) ** -0.5)
    assert abs(found.log_prob - np.log(truth)) < 4 * error and error < 1


@pytest.mark.parametrize("task", QUESTIONS)
def test_no_silent_miss_in_a_question(task):
    first = 1000 * (1 + list(QUESTIONS).index(task))
    trials = [
        run_trial(seed, N_DRAWS, task, "auto", law=("normal", "student")[seed % 2])
        for seed in range(first, first + 12)
    ]
    trials = [trial for trial in trials if trial]
    assert len(trials) > 4 and not [trial for trial in trials if trial.silent_miss]
    assert sum(trial.warned for trial in trials) <= 1
