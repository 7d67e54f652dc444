"""What is the posterior of five items' utilities, given rankings? Particle MCMC finds it exactly.

The likelihood is estimated with few particles. The estimate is unbiased, so a Metropolis chain
that keeps its current estimate still has the true posterior as its target.
"""

import numpy as np
from _common import effort
from _references import ranking_log_prob
from scipy import stats

from orthantsk import ParticleFilterEstimator, ThurstonianRanking

truth = np.array([0, 0.5, 1, -0.5, -1])
orderings = ThurstonianRanking.from_params(intercept=truth).sample(30, random_state=0)
margins = -np.diff(np.eye(5)[orderings], axis=1)  # each item's utility less the next one's
cov, rng = margins[0] @ margins[0].T, np.random.default_rng(0)
estimator = ParticleFilterEstimator(n_particles=32, n_repeats=1, random_state=rng)


def log_posterior(free):
    # The rows of a batch share their points, so their product would be biased. As blocks of one
    # problem they get independent points.
    mean = (margins @ np.append(0, free)).ravel()
    log_likelihood = estimator.estimate(np.kron(np.eye(30), cov), lower=0, mean=mean).log_prob
    return log_likelihood - free @ free / (2 * 3**2)


fit = ThurstonianRanking(random_state=0).fit(None, orderings)
state, chain = fit.params_, []
current = log_posterior(state)
for _ in range(effort(3000, 100)):
    trial = rng.multivariate_normal(state, fit.params_covariance_)
    if np.log(rng.random()) < (proposed := log_posterior(trial)) - current:
        state, current = trial, proposed
    chain.append(state)
print("Truth:              ", truth[1:])
print("Posterior mean:     ", np.mean(chain, axis=0).round(2), "sd", np.std(chain, axis=0).round(2))
print("Maximum likelihood: ", fit.params_.round(2), "se", fit.std_errors_.round(2))

# The likelihood is unbiased for a quadrature's, and the fit is near the truth.
exact = ranking_log_prob(np.append(0, fit.params_)[orderings]).sum()
log_prior = -fit.params_ @ fit.params_ / (2 * 3**2)
ratios = np.exp([log_posterior(fit.params_) - log_prior - exact for _ in range(20)])
assert abs(ratios.mean() - 1) < 5 * stats.sem(ratios) < 0.2
assert (abs(fit.params_ - truth[1:]) < 4 * fit.std_errors_).all() and fit.std_errors_.max() < 0.6
# So weak a prior leaves the posterior near the fit. Some 20 steps are worth one independent draw.
slack = 0.1 + 4 * fit.std_errors_ * np.sqrt(20 / len(chain))
assert (abs(np.mean(chain, axis=0) - fit.params_) < slack).all()
