"""Does modelling the correlation between binary outcomes pay, out of sample?"""

import numpy as np
from _common import effort
from scipy import stats
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from orthantsk import MultivariateProbit, OrthantProblem, SMCEstimator
from orthantsk.metrics import log_likelihood_scorer

rng = np.random.default_rng(0)
X, coef = rng.standard_normal((effort(2000, 200), 3)), rng.normal(0, 0.5, (5, 3))
corr = 0.7 ** np.abs(np.subtract.outer(range(5), range(5)))
y = MultivariateProbit.from_params(coef, correlation=corr).sample(X, random_state=0)
for kind in ("exchangeable", "ar1"):
    model = make_pipeline(StandardScaler(), MultivariateProbit(correlation=kind, random_state=0))
    scores = cross_val_score(model, X, y, scoring=log_likelihood_scorer, cv=3)
    print(f"{kind}: held-out log-likelihood {scores.mean():.3f} a row")

# With known coefficients, any estimator can end a pipeline that turns rows into problems.
to_problems = FunctionTransformer(lambda X: OrthantProblem(corr, lower=0, mean=X @ coef.T))
scorer = make_pipeline(to_problems, SMCEstimator(random_state=0)).fit(X[:3])
all_five = np.exp(scorer.score_samples(X[:3]))
print("P(all five occur):", all_five.round(4))

# Against SciPy, with the true parameters. Fitting 21 parameters on two thirds of the rows should
# cost the AR(1) model 21 / 2 * 3 / 2 = 16 in held-out log-likelihood, give or take 7.
rows = [(s * mean, corr * np.outer(s, s)) for s, mean in zip(2 * y - 1, X @ coef.T)]
true_score = sum(np.log(stats.multivariate_normal.cdf(x, cov=c, maxpts=1000)) for x, c in rows)
assert abs(true_score - len(X) * scores.mean() - 16) < 5 * 7
expected = stats.multivariate_normal.cdf(X[:3] @ coef.T, cov=corr)
assert np.allclose(all_five, expected, atol=2e-4)
