"""How do I draw from a truncated Student law, and what are its moments?"""

import numpy as np
from _common import save
from scipy import stats

from orthantsk import OrthantProblem, TruncatedMVTSampler
from orthantsk.plotting import plot_draws

cov = [[1, 0.8, -0.3], [0.8, 1, 0], [-0.3, 0, 1]]
problem = OrthantProblem(cov, lower=[1, -np.inf, -1], upper=[np.inf, 2, 0.5], df=6)
sampler = TruncatedMVTSampler(random_state=0).fit(problem)
draws = sampler.sample(3000)
print(f"Method: {sampler.method_}, accepting {sampler.acceptance_rate_:.0%}")
print("Mean:", sampler.mean_.round(3))
value, error = sampler.expect(lambda x: x[:, 0] > x[:, 1])
print(f"P(x0 > x1) = {value:.3f} +- {error:.3f}")
save(plot_draws(draws, problem)[0, 0].figure, "sampling")

# Against NumPy's draws of the whole Student law, of which those in the box are kept.
rng, n = np.random.default_rng(0), 1_000_000
x = rng.multivariate_normal(np.zeros(3), cov, n) / np.sqrt(rng.chisquare(6, (n, 1)) / 6)
kept = x[((problem.lower < x) & (x < problem.upper)).all(axis=1)]
assert (abs(sampler.mean_ - kept.mean(axis=0)) < 5 * stats.sem(kept)).all()
assert abs(value - np.mean(kept[:, 0] > kept[:, 1])) < 5 * error < 0.03
assert stats.ks_2samp(draws, kept).pvalue.min() > 1e-5
