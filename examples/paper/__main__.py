"""Do the experiments of Ridgway's paper come out as they did there?

Name some experiments to run only those, and add `--quick` for a rough picture.
"""

import sys
import warnings
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

import probabilities
import student_sampler
from _common import save
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from orthantsk import datasets

EXPERIMENTS = {
    "ar1": probabilities.ar1,
    "thurstonian": probabilities.thurstonian,
    "ordering": probabilities.ordering,
    "moderate": probabilities.moderate_dimension,
    "high": probabilities.high_dimension,
    "hmc": probabilities.gibbs_against_hmc,
    "student": probabilities.student,
    "sampler": student_sampler.smc_against_a_gibbs_chain,
    "panel": probabilities.panel_probit,
}

warnings.simplefilter("ignore", ConvergenceWarning)  # GHK's collapse is what these show
for name in [word for word in sys.argv[1:] if word != "--quick"] or EXPERIMENTS:
    if name not in EXPERIMENTS:
        sys.exit(f"Unknown experiment {name!r}; choose from {', '.join(EXPERIMENTS)}.")
    save(EXPERIMENTS[name](), f"paper_{name}")

# Where none of them collapses, all the paper's estimators must agree with a quadrature.
problem, (exact, _) = datasets.make_ranking(10), probabilities.KNOWN["Ranking of 10"]
for estimator in (probabilities.GHK, *probabilities.MOVES.values()):
    result = clone(estimator).set_params(n_particles=4096, n_repeats=20).estimate(problem)
    assert abs(result.log_prob - exact) < 5 * result.std_error < 0.4
