"""The paper's claim, without tilting: at equal CPU time, SMC has a fraction of GHK's error.

Then two searches, which must rank settings as their errors do.
"""

import warnings

import numpy as np
from cases import CASES
from common import arguments, header, rmse, row, timed
from sklearn.model_selection import GridSearchCV

from orthantsk import GHKEstimator, OrthantProblem, SMCEstimator


def at_equal_time(estimator, problem, seconds, n_seeds):
    estimator.set_params(n_particles=32, n_repeats=1, random_state=0)
    for _ in range(4):
        spent = timed(estimator.estimate, problem)[1]
        estimator.n_particles = max(int(estimator.n_particles * min(seconds / spent, 30)), 8)
    values, spent = timed(estimator.score_samples, [problem] * n_seeds)
    return estimator.n_particles, spent / n_seeds, values


def search(problem, truth, estimator, name, values, n_seeds):
    found = (
        GridSearchCV(estimator, {name: values}, refit=False).fit([problem] * n_seeds).cv_results_
    )
    header(name, "Rank", "Score", "Error", "Time (s)")
    for value, rank, score in zip(values, found["rank_test_score"], found["mean_test_score"]):
        estimator.set_params(**{name: value})
        log_probs, spent = timed(estimator.score_samples, [problem] * n_seeds)
        error, spent = rmse(log_probs, truth), spent / n_seeds
        row(str(value), rank, score, error, spent)


def main():
    options = arguments(__doc__, ["cauchy-130", "cauchy-180"], seeds=15, seconds=0.6)
    warnings.simplefilter("ignore")
    header("Case", "Estimator", "Particles", "Time (s)", "Error", "Share of GHK's")
    for name in options.names:
        case, errors = CASES[name], []
        for move in (None, "gibbs", "block", "overrelax", "hmc"):
            estimator = SMCEstimator(tilt=None, move=move) if move else GHKEstimator()
            n, spent, values = at_equal_time(estimator, case.make(), options.seconds, options.seeds)
            errors.append(rmse(values, case.log_prob))
            row(name, move or "GHK", n, spent, errors[-1], errors[-1] / errors[0])

    small = {"tilt": None, "n_particles": 512, "n_repeats": 4, "random_state": 0}
    case = CASES["cauchy-180"]
    search(case.make(), case.log_prob, SMCEstimator(**small), "ess_threshold", [0, 0.3, 0.6], 5)
    tail = OrthantProblem(np.eye(12) + 1, lower=4)
    estimator = SMCEstimator(move="overrelax", n_moves=40, **small | {"n_particles": 128})
    truth = SMCEstimator(rtol=1e-4, random_state=0).estimate(tail).log_prob
    search(tail, truth, estimator, "alpha", [0.0, 0.9, 0.999, 1 - 1e-9], 60)


if __name__ == "__main__":
    main()
