"""What is the critical value for all pairwise comparisons of groups with unequal sizes?"""

from itertools import combinations

import numpy as np
from scipy import stats

import orthantsk

sizes = np.array([4, 6, 10, 20, 40])
pairs = np.array([a - b for a, b in combinations(np.eye(len(sizes)), 2)])
cov, df = pairs / sizes @ pairs.T, sizes.sum() - len(sizes)
corr = cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov)))  # singular: 10 statistics of rank 4

print(f"Exact:        {orthantsk.quantile(0.95, corr, df=df, tail='both', random_state=0):.3f}")
print(f"Tukey-Kramer: {stats.studentized_range.ppf(0.95, len(sizes), df) / np.sqrt(2):.3f}")
print(f"Bonferroni:   {stats.t.isf(0.025 / len(pairs), df):.3f}")
inside = orthantsk.cdf(np.full(10, 3.0), cov=corr, lower_limit=-3, df=df, random_state=0)
print(f"Adjusted p-value of |t| = 3: {1 - inside:.3f}")
