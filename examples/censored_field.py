"""Fit a Gaussian process to a pollutant that is below its detection limit in many samples."""

import numpy as np
from _common import effort, save
from matplotlib import pyplot as plt
from scipy import optimize
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from orthantsk import AutoEstimator, OrthantProblem, TruncatedMVTSampler

KERNEL = ConstantKernel(1.0) * Matern(0.15, nu=1.5) + WhiteKernel(0.05)
LIMIT = -0.4  # on the log concentration, whose mean is 0

rng, n = np.random.default_rng(0), effort(500, 150)
points = rng.random((n, 2))
field = np.linalg.cholesky(KERNEL(points)) @ rng.normal(size=n)
is_low = field < LIMIT
lower, upper = np.where(is_low, -np.inf, field), np.maximum(field, LIMIT)
estimator = AutoEstimator(n_particles=effort(1024, 256), random_state=0)


def problem(parameters, lower):
    """The parameters are the mean, then the logs of the variance, length and noise."""
    kernel = KERNEL.clone_with_theta(parameters[1:])
    return OrthantProblem.from_kernel(kernel, points, lower, upper, mean=parameters[0])


def loss(parameters, lower):
    found = estimator.gradient_censored(problem(parameters, lower), wrt=["mean", "theta"])
    return -found.log_prob, -np.append(found.mean.sum(), found.derivatives["theta"])


def fitted(start, lower):
    bounds = [(-3, 3), (-3, 3), (-4, 0), (-6, 0)]
    # A score of 0.05 is a small part of a standard error.
    options = {"gtol": 0.05, "ftol": 1e-5}
    return optimize.minimize(loss, start, (lower,), jac=True, bounds=bounds, options=options).x


# The usual shortcut takes the limit for the value, so that every point counts as observed.
naive = fitted([0, 0, np.log(0.3), np.log(0.1)], upper)
best = fitted(naive, lower)
truth = np.append(0, KERNEL.theta)
print(f"{is_low.sum()} of {n} samples are below the limit.")
for name, parameters in {"true": truth, "fitted": best, "naive": naive}.items():
    values = parameters[0], *np.exp(parameters[1:])
    print("{:6}  mean {:5.2f}  variance {:.2f}  length {:.3f}  noise {:.3f}".format(name, *values))

# What the undetected values probably were.
guesses = TruncatedMVTSampler(random_state=0).fit(problem(best, lower).conditional()).mean_
completed = field.copy()
completed[is_low] = guesses

figure, axes = plt.subplots(1, 3, figsize=(9, 3), layout="constrained", sharey=True)
for ax, title, values in zip(axes, ("Truth", "Recorded", "Completed"), (field, upper, completed)):
    ax.tripcolor(*points.T, values, shading="gouraud", vmin=field.min(), vmax=field.max())
    ax.set(title=title, aspect="equal")
save(figure, "censored_field")

# Twice the gain over the truth is a chi-square with 4 degrees of freedom, so under 18.5 at 99.9%.
at_best, at_truth, at_naive = (-loss(x, lower)[0] for x in (best, truth, naive))
assert 0 < 2 * (at_best - at_truth) < 18.5 < 2 * (at_best - at_naive)
assert np.linalg.norm(guesses - field[is_low]) < 0.7 * np.linalg.norm(LIMIT - field[is_low])
