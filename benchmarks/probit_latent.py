"""Random effects and factors: time against size, against lme4's glmer, and on 25 real items."""

import runpy
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from common import ROOT, arguments, has_r, header, median_time, row, timed

from orthantsk import MultinomialProbit, MultivariateProbit, OrderedProbit

DATA = runpy.run_path(ROOT / "examples/_data.py")
GLMER = """
suppressMessages(library(lme4))
table <- read.csv('in.csv', header = FALSE)
y <- table[[1]]; group <- factor(table[[2]]); X <- as.matrix(table[-(1:2)])
fit <- function() glmer(y ~ X + (1 | group), family = binomial('probit'), nAGQ = 25)
seconds <- system.time(model <- fit())[['elapsed']]
if (seconds < 5) seconds <- median(replicate(5, system.time(fit())[['elapsed']]))
cat(sprintf('%.6f', c(seconds, logLik(model))))
"""


def grouped(truth, n_groups, n_rows):
    rng, groups = np.random.default_rng(0), np.arange(n_groups * n_rows) // n_rows
    X = rng.standard_normal((len(groups), truth.n_features_in_))
    return X, truth.sample(X, rng, groups), groups


def binary(variance=0.7):
    effects = {"random": ["intercept"], "random_covariance": variance}
    return MultivariateProbit.from_params([[0.8, -0.4, 0.2]], -0.3, **effects)


def fit_time(model, X, y, groups=None):
    return median_time(lambda: model.fit(X, y, groups=groups))


def rows():
    """Microseconds for each row of 100 groups. Linear time keeps them level."""
    slopes = {"random": ["intercept", 0], "random_covariance": [[0.8, -0.2], [-0.2, 0.4]]}
    prices = {"shared": {"price": [0, 1, 2]}, "random": ["price"], "random_covariance": 0.5}
    models = {
        "Binary, intercepts": binary(),
        "Ordered, intercepts and slopes": OrderedProbit.from_params([[0.8]], [-0.5, 0.7], **slopes),
        "Three choices, slopes": MultinomialProbit.from_params(shared_coef=[-1], **prices),
    }
    lengths = 10, 100, 1000
    header("Rows in a group", *(f"{length:,}" for length in lengths))
    for name, truth in models.items():
        model = type(truth)(**truth.get_params() | {"random_state": 0})
        row(name, *(1e4 * fit_time(model, *grouped(truth, 100, n)) / n for n in lengths))


def outcomes():
    """Microseconds for each of the answers in 2,000 rows, and the iterations."""
    sizes = 10, 20, 40, 80, 160
    header("Binary outcomes", *sizes)
    for n_factors in (1, 2, 4):
        found = []
        for size in sizes:
            rng = np.random.default_rng(0)
            loadings = rng.uniform(-0.15, 0.15, (size, n_factors))
            loadings[range(size), np.arange(size) % n_factors] = rng.uniform(0.5, 0.8, size)
            y = MultivariateProbit.from_params(None, 0.2, loadings=loadings).sample(2000, rng)
            model = MultivariateProbit(
                correlation="factor", n_factors=n_factors, cov_type="opg", random_state=0
            )
            found.append(f"{500 * fit_time(model, None, y) / size:.1f} ({model.n_iter_})")
        row(f"{n_factors} factor(s)", *found)


def by_glmer(X, y, groups):
    """Its time and its maximum. It gets standardised columns, which it asks for."""
    X, y = np.asarray(X, dtype=float), np.unique(y, return_inverse=True)[1].ravel()
    table = [y, np.unique(groups, return_inverse=True)[1], (X - X.mean(axis=0)) / X.std(axis=0)]
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "in.csv"), np.column_stack(table), delimiter=",")
        done = subprocess.run(["Rscript", "-e", GLMER], cwd=folder, check=True, capture_output=True)
    return map(float, done.stdout.split())


def glmer():
    cases = {
        "MASS/bacteria": DATA["bacteria"](),
        "mlmRev/Contraception": DATA["contraception"](),
        "20 groups of 5": grouped(binary(), 20, 5),
        "2,000 groups of 4": grouped(binary(), 2000, 4),
        "The same, variance 9": grouped(binary(9), 2000, 4),
        "30 groups of 500": grouped(binary(), 30, 500),
    }
    is_live = has_r("lme4")
    header("Data", "Time (s)", "glmer (s)", "Ratio", "Log-likelihood", "glmer's")
    for name, case in cases.items():
        model = MultivariateProbit(random=["intercept"])
        ours = fit_time(model, *case)
        theirs, maximum = by_glmer(*case) if is_live else (np.nan, np.nan)
        row(name, ours, theirs, theirs / ours, f"{model.log_likelihood_:.4f}", f"{maximum:.4f}")


def personality():
    model = OrderedProbit(correlation="factor", n_factors=5, random_state=0)
    seconds = timed(model.fit, None, DATA["personality"]()[1])[1]
    header("psych/bfi, log-likelihood", "Parameters", "Converged", "Iterations", "Time (s)")
    maximum = f"{model.log_likelihood_:.2f} ± {model.log_likelihood_error_:.2f}"
    row(maximum, len(model.params_), model.converged_, model.n_iter_, seconds)


PARTS = {"rows": rows, "outcomes": outcomes, "glmer": glmer, "personality": personality}

if __name__ == "__main__":
    for part in arguments(__doc__, PARTS).names:
        PARTS[part]()
