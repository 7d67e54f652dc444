"""What is the cheapest capacity at 20 sites that meets all their demands 95% of the time?

The constraint is a probability in 20 dimensions. With `smooth=True` it is a smooth function whose
derivative is `gradient`, so SLSQP converges on it as on any formula.
"""

import numpy as np
from _common import effort
from scipy import linalg, optimize, stats

from orthantsk import AutoEstimator

rng = np.random.default_rng(0)
mean, sd, price = rng.uniform(80, 120, 20), rng.uniform(5, 15, 20), rng.uniform(1, 4, 20)
cov = (0.5 + 0.5 * linalg.toeplitz(0.8 ** np.arange(20))) * np.outer(sd, sd)
estimator = AutoEstimator(smooth=True, n_particles=effort(1024, 128))


# The unknowns are the margins over the mean demands, in standard deviations.
def slack(margin):
    return estimator.estimate(cov, upper=sd * margin).log_prob - np.log(0.95)


def slack_gradient(margin):
    return sd * estimator.gradient(cov, upper=sd * margin, wrt="upper").upper


shares = price * sd / (price @ sd)
bonferroni = np.full(20, stats.norm.isf(0.05 / 20))
found = optimize.minimize(
    lambda margin: (shares @ margin, shares),
    bonferroni,
    jac=True,
    method="SLSQP",
    constraints={"type": "ineq", "fun": slack, "jac": slack_gradient},
)
capacity = mean + sd * found.x
demands = rng.multivariate_normal(mean, cov, effort(2_000_000, 200_000))
served = (demands < capacity).all(axis=1)
saving = 1 - found.fun / (shares @ bonferroni)
print(f"{found.message}, in {found.nit} iterations.")
print("Capacities:", capacity.round(1))
print(f"All demands are met in {served.mean():.2%} of plain simulations.")
print(f"The margins cost {saving:.0%} less than Bonferroni's.")

# Plain simulation confirms the constraint, within its own error and the estimate's.
error = np.hypot(stats.sem(served), estimator.estimate(cov, upper=sd * found.x).std_error)
assert found.success and abs(served.mean() - 0.95) < 4 * error < 0.005
# At the optimum, a unit of money buys as much probability at every site.
returns = slack_gradient(found.x) / shares
assert np.ptp(returns) < 0.1 * returns.mean() and saving > 0.1
