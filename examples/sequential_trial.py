"""Where should a trial with five looks stop, if it spends its type I error as planned?

Each look's statistic is a Brownian motion at its share of the information, over its deviation.
"""

import numpy as np
from scipy import optimize, stats

from orthantsk import AutoEstimator, OrthantProblem

ALPHA, LOOKS = 0.025, np.arange(1, 6) / 5
# Lan and DeMets's function, which mimics O'Brien and Fleming's boundaries.
SPENT = 2 * stats.norm.sf(stats.norm.isf(ALPHA / 2) / np.sqrt(LOOKS))


def stopped_by(boundaries, drift=0.0):
    """The chance of having crossed a boundary, at each of the first looks."""
    times = LOOKS[: len(boundaries)]
    steps, upper = np.sqrt(np.diff(times, prepend=0)), np.sqrt(times) * boundaries
    path = OrthantProblem.from_markov(1, steps, upper=upper, mean=drift * times)
    return -np.expm1(AutoEstimator().estimate_cumulative(path).log_prob)


def overspent(last, earlier):
    return stopped_by([*earlier, last])[-1] - SPENT[len(earlier)]


boundaries = []
for _ in LOOKS:
    boundaries.append(optimize.brentq(overspent, 1, 7, args=(boundaries,), xtol=1e-8))
drift = optimize.brentq(lambda drift: stopped_by(boundaries, drift)[-1] - 0.9, 0, 6)
power = stopped_by(boundaries, drift)

print("Information  Boundary  Error spent  Stopped, under the effect that has 90% power")
for row in zip(LOOKS, boundaries, stopped_by(boundaries), power):
    print("{:11.0%}  {:8.4f}  {:11.2g}  {:7.1%}".format(*row))
largest = (drift / (stats.norm.isf(ALPHA) + stats.norm.ppf(0.9))) ** 2
mean = largest * (1 - np.diff(LOOKS) @ power[:-1])
print(f"Against a trial with one look, it needs {largest:.2f} times the patients at most,")
print(f"and {mean:.2f} times on average.")

# The published boundaries of this design, and plain simulation of its power.
assert np.allclose(boundaries, [4.877, 3.357, 2.680, 2.290, 2.031], atol=1e-3)
paths = np.random.default_rng(0).normal(drift / 5, 5**-0.5, (200_000, 5)).cumsum(axis=1)
crossed = np.logical_or.accumulate(paths > np.sqrt(LOOKS) * boundaries, axis=1)
assert np.abs(crossed.mean(axis=0) - power).max() < 0.005
