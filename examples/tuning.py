"""Which resampling threshold and overrelaxation suit a rare event, without a tilt?

The event is that 100 variables, with all correlations 1/2, each exceed 4 standard deviations.
Without resampling the weights collapse. After resampling, the move must spread the copies out:
a small alpha proposes long steps that leave the box, and an alpha near 1 hardly moves.
"""

import warnings

import numpy as np
from _common import effort, save
from scipy import stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, ShuffleSplit

from orthantsk import OrthantProblem, SMCEstimator
from orthantsk.plotting import plot_search

warnings.simplefilter("ignore", ConvergenceWarning)  # the poor settings collapse, and score badly
problems = [OrthantProblem((np.eye(100) + 1) / 2, lower=4)] * effort(30, 3)
estimator = SMCEstimator(
    tilt=None, move="overrelax", n_particles=128, n_repeats=4, n_moves=20, random_state=0
)
grid = {
    "ess_threshold": effort([0, 0.2, 0.8], [0, 0.8]),
    "alpha": effort([0.0, 0.7, 0.97, 0.999, 0.9999], [0.0, 0.97, 0.9999]),
}
split = ShuffleSplit(n_splits=1, train_size=1)  # fitting learns nothing, so score all but one copy
search = GridSearchCV(estimator, grid, cv=split, refit=False).fit(problems)
print(f"Best: {search.best_params_}, with a score of {search.best_score_:.1f}")

estimator.set_params(**search.best_params_)
print(f'With alpha="auto": {estimator.set_params(alpha="auto").score(problems):.1f}')
print(f"With the defaults, which tilt: {SMCEstimator(random_state=0).score(problems):.1f}")
save(plot_search(search).figure, "tuning")

# Given their common factor the variables are independent, which leaves one integral.
factor, step = np.linspace(0, 15, 1501, retstep=True)
exact = np.log(step * stats.norm.pdf(factor) @ stats.norm.cdf(factor - 4 * np.sqrt(2)) ** 100)
tuned = estimator.set_params(**search.best_params_, n_repeats=20).estimate(problems[0])
assert search.best_params_["ess_threshold"] > 0
assert abs(tuned.log_prob - exact) < 5 * tuned.std_error < 1.5
