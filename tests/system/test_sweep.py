"""A seeded slice of the sweep for silent misses. `benchmarks/silent_misses.py` runs it whole."""

import numpy as np
import pytest
from sweep import tasks
from sweep.simulation import make_case
from sweep.structures import STRUCTURES
from sweep.trials import MAX_MISS, run_trial

from orthantsk import SMCEstimator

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
