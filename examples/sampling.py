"""How do I draw from a truncated Student law, and what are its moments?"""

import numpy as np
from _common import save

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
