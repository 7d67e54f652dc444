"""Which resampling threshold and overrelaxation suit my problem, without a tilt?"""

import warnings

import numpy as np
from _common import effort, save
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

from orthantsk import OrthantProblem, SMCEstimator
from orthantsk.plotting import plot_search

warnings.simplefilter("ignore", ConvergenceWarning)  # the poor settings collapse, and score badly
estimator = SMCEstimator(
    tilt=None, move="overrelax", n_particles=128, n_repeats=4, n_moves=40, random_state=0
)
grid = {"ess_threshold": [0, 0.3, 0.8], "alpha": [0.0, 0.9, 0.999, "auto"]}
problems = [OrthantProblem(np.eye(12) + 1, lower=4)] * effort(30, 2)
search = GridSearchCV(estimator, grid, cv=2, refit=False).fit(problems)
print("Best:", search.best_params_)
save(plot_search(search).figure, "tuning")
