"""Fit an autoregression to a series whose low values were only recorded as "below the limit"."""

import numpy as np
from _common import effort, save
from matplotlib import pyplot as plt
from scipy import optimize, signal

from orthantsk import AutoEstimator, OrthantProblem, TruncatedMVTSampler

TRUTH = np.array([1.0, 0.8, 0.5])  # the mean, the coefficient and the noise's deviation
LIMIT = 0.7

rng, n = np.random.default_rng(0), effort(100_000, 2000)
shocks = TRUTH[2] * rng.normal(size=n)
shocks[0] /= np.sqrt(1 - TRUTH[1] ** 2)
series = TRUTH[0] + signal.lfilter([1], [1, -TRUTH[1]], shocks)

# Equal limits are an observed value, and two infinite limits a missing one.
is_low, is_missing = series < LIMIT, rng.random(n) < 0.05
lower = np.where(is_low | is_missing, -np.inf, series)
upper = np.where(is_missing, np.inf, np.maximum(series, LIMIT))


def chain(mean, coef, sd, times=slice(None)):
    scale = np.full(len(lower[times]), sd)
    scale[0] /= np.sqrt(1 - coef**2)  # it starts in its stationary law
    return OrthantProblem.from_markov(coef, scale, lower[times], upper[times], mean)


def loss(parameters):
    """Minus the mean log likelihood, and its gradient."""
    _, coef, sd = parameters
    found = AutoEstimator().gradient_censored(chain(*parameters), wrt=["mean", "coef", "scale"])
    in_scale, stationary = found.derivatives["scale"], (1 - coef**2) ** -0.5
    in_coef = found.derivatives["coef"].sum() + in_scale[0] * sd * coef * stationary**3
    in_sd = in_scale[1:].sum() + in_scale[0] * stationary
    return -found.log_prob / n, -np.array([found.mean.sum(), in_coef, in_sd]) / n


# The usual shortcut takes the limit for the value. It also serves as the start.
filled = np.maximum(series, LIMIT)
coef = np.corrcoef(filled[1:], filled[:-1])[0, 1]
naive = np.array([filled.mean(), coef, filled.std() * np.sqrt(1 - coef**2)])
fit = optimize.minimize(loss, naive, jac=True, bounds=[(None, None), (-0.99, 0.99), (0.05, None)])

information = n * optimize.approx_fprime(fit.x, lambda parameters: loss(parameters)[1], 1e-5)
errors = np.sqrt(np.diag(np.linalg.inv(information)))
print(f"{is_low.mean():.0%} of {n} values are below the limit.")
for name, *row in zip(("mean", "coef", "sd"), TRUTH, fit.x, errors, naive):
    print("{:4}  true {:.3f}  fitted {:.3f} ± {:.3f}  naive {:.3f}".format(name, *row))

# Draws of the hidden values, given the recorded ones.
shown = slice(150)
hidden = lower[shown] < upper[shown]
paths = np.tile(series[shown], (20, 1))
rest = chain(*fit.x, shown).conditional()
paths[:, hidden] = TruncatedMVTSampler(random_state=0).fit(rest).sample(len(paths))

figure, ax = plt.subplots(figsize=(8, 3), layout="constrained")
ax.plot(paths.T, color="C0", alpha=0.15, linewidth=0.8)
ax.plot(series[shown], color="black", linewidth=0.8)
ax.axhline(LIMIT, color="C3", linestyle=":")
ax.set(xlabel="Time", title="The true series, and draws of what was not recorded")
save(figure, "tobit_series")

assert fit.success and (np.abs(fit.x - TRUTH) < 4 * errors).all() and (errors < 0.07).all()
assert TRUTH[2] - naive[2] > 8 * errors[2]
assert (paths <= upper[shown]).all()
