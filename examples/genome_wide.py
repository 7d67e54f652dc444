"""How significant is the best of many linked markers, in one gene and along a chromosome?

The genotypes are simulated. Under the null, the markers' z-scores have their correlations.
"""

import numpy as np
from _common import effort
from _references import chance_of_any, markov_log_prob
from scipy import stats

import orthantsk
from orthantsk import OrthantProblem, SMCEstimator

rng = np.random.default_rng(0)

# One gene: each person has two copies, each a mosaic of eight founders' haplotypes.
n_people, n_markers = 200, effort(500, 60)
founders = rng.random((8, n_markers)) < 0.4
founders[0], founders[1] = True, False  # so that every marker varies
switches = (rng.random((2, n_people, n_markers)) < 0.005) * rng.integers(1, 8, (2, n_people, 1))
source = (rng.integers(8, size=(2, n_people, 1)) + switches.cumsum(axis=2)) % 8
genotypes = founders[source, np.arange(n_markers)].sum(axis=0)
linkage = np.corrcoef(genotypes.T)  # singular if there are more markers than people

print(f"A gene with {n_markers} markers")
gene = {}
for best in (1e-4, 5e-8, 1e-50):
    z = stats.norm.isf(best / 2)
    p = gene[best] = orthantsk.ccdf(z, cov=linkage, lower_limit=-z, random_state=0)
    print(f"  best marker's p = {best:.0e}: gene's p = {p:.3g}, as for {p / best:.0f} tests")

# A chromosome: z-scores that form a Markov chain, in time linear in its length.
n_markers = effort(20_000, 500)
links = np.where(rng.random(n_markers) < 0.02, 0.2, 0.98)  # blocks, between recombination hotspots
noise = np.r_[1, np.sqrt(1 - links[1:] ** 2)]
z = stats.norm.isf(5e-8 / 2)
chromosome = OrthantProblem.from_markov(links, noise, lower=-z, upper=z)
found = SMCEstimator(n_particles=256, random_state=0).estimate_complement(chromosome)
print(f"A chromosome with {n_markers:,} markers")
print(f"  chance of a false hit at 5e-8: {found.prob:.3g}, to within {found.std_error:.1%}")
print(f"  Bonferroni's bound:            {5e-8 * n_markers:.3g}")

# Against importance sampling in NumPy for the gene, and a quadrature along the chromosome.
for best, p in gene.items():
    expected, error = chance_of_any(stats.norm.isf(best / 2), linkage)
    assert abs(p - expected) < 5 * error + 0.005 * p < 0.08 * p
exact = -np.expm1(markov_log_prob(links, noise, -z, z))
assert abs(np.log(found.prob / exact)) < 5 * found.std_error < 0.1
