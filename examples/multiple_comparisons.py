"""What are the critical value, p-values and power for all pairs of groups with unequal sizes?"""

from itertools import combinations

import numpy as np
from _references import chance_of_any
from scipy import stats

import orthantsk

sizes = np.array([4, 6, 10, 20, 40])
pairs = np.array([a - b for a, b in combinations(np.eye(len(sizes)), 2)])
cov, df = pairs / sizes @ pairs.T, sizes.sum() - len(sizes)
corr = cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov)))  # singular: 10 statistics of rank 4

critical = orthantsk.quantile(0.95, corr, df=df, tail="both", random_state=0)
print("Critical values at the 5% level")
print(f"  Exact:        {critical:.3f}")
print(f"  Tukey-Kramer: {stats.studentized_range.ppf(0.95, len(sizes), df) / np.sqrt(2):.3f}")
print(f"  Bonferroni:   {stats.t.isf(0.025 / len(pairs), df):.3f}")

# With equal sizes the largest difference is the range, which is exact for any number of groups.
many = np.array([a - b for a, b in combinations(np.eye(60), 2)])
close = orthantsk.OrthantProblem.from_constraints(many, np.eye(60), -6, 6, df=120)
in_range = orthantsk.AutoEstimator().estimate(close)
print(f"60 equal groups are all within 6 standard errors with probability {in_range.prob:.8f}")

print("Adjusted p-values: the chance that the largest |t| is at least this")
adjusted = {}
for t in (2.0, 3.0, 6.0, 15.0):
    p = adjusted[t] = orthantsk.ccdf(t, cov=corr, lower_limit=-t, df=df, random_state=0)
    bonferroni = min(2 * len(pairs) * stats.t.sf(t, df), 1)
    print(f"  |t| = {t:4.1f}: {p:.3g}, where Bonferroni gives {bonferroni:.3g}")

print("Power: the chance of some finding, if the largest group is this far from the rest")
for distance in (0.5, 1.0):
    shift = pairs[:, -1] * distance / np.sqrt(np.diag(cov))
    power = orthantsk.ccdf(
        critical, cov=corr, lower_limit=-critical, df=df, noncentrality=shift, random_state=0
    )
    print(f"  {distance} deviations: {power:.3f}")

# Against NumPy: importance sampling for the level and the p-values, and plain draws for the power.
for t, p in {critical: 0.05, **adjusted}.items():
    expected, error = chance_of_any(t, corr, df)
    assert abs(p - expected) < 5 * error + 0.005 * p < 0.03 * p
assert abs(in_range.prob - stats.studentized_range.cdf(6, 60, 120)) < 1e-9
rng, n = np.random.default_rng(0), 200_000
means = rng.normal([0, 0, 0, 0, distance], sizes**-0.5, (n, len(sizes)))
largest = np.abs(means @ pairs.T / np.sqrt(np.diag(cov))).max(axis=1)
found = largest > critical * np.sqrt(rng.chisquare(df, n) / df)
assert abs(power - found.mean()) < 5 * stats.sem(found) < 0.005
