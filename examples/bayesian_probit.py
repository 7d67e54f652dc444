"""How correlated are four yes-or-no outcomes? NumPyro's NUTS samples a multivariate probit.

The likelihood has no latent variables, so the sampler sees only the coefficients and correlations.
When a trial step makes the matrix invalid, `logcdf` gives NaN and NUTS rejects the step. This needs
the extra "jax", and NumPyro.
"""

import jax
import numpy as np
import numpyro
from _common import effort
from numpyro import distributions
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import orthantsk.jax

numpyro.enable_x64()

# Outcome j is 1 if coef[0, j] + coef[1, j] * treated + noise is positive.
rng = np.random.default_rng(0)
coef = np.array([[0.3, -0.2, 0.0, 0.5], [0.5, 0.8, -0.4, 0.0]])
corr = np.array([[1, 0.6, 0.3, -0.3], [0.6, 1, 0.5, 0], [0.3, 0.5, 1, 0.2], [-0.3, 0, 0.2, 1]])
X = np.column_stack([np.ones(2000), rng.integers(2, size=2000)])
signs = np.sign(X @ coef + rng.multivariate_normal(np.zeros(4), corr, len(X)))
rows, counts = np.unique(np.hstack([X, signs]), axis=0, return_counts=True)


def model(X, signs, counts):
    coef = numpyro.sample("coef", distributions.Normal(0, 2).expand([2, 4]).to_event(2))
    root = numpyro.sample("root", distributions.LKJCholesky(4, concentration=2))
    corr = numpyro.deterministic("corr", root @ root.T)
    flipped = corr * signs[:, :, None] * signs[:, None, :]
    numpyro.factor("y", counts @ orthantsk.jax.logcdf(signs * (X @ coef), cov=flipped))


mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=effort(2000, 1000), progress_bar=False)
mcmc.run(jax.random.key(0), rows[:, :2], rows[:, 2:], counts, extra_fields=["diverging"])
pairs = np.triu_indices(4, 1)
draws = np.asarray(mcmc.get_samples()["corr"])[:, *pairs]
print("True correlations:", corr[pairs])
print("Posterior means:  ", draws.mean(axis=0).round(2))
print("Posterior sds:    ", draws.std(axis=0).round(2))

assert not mcmc.get_extra_fields()["diverging"].any()
assert effective_sample_size(draws[None]).min() > 200
assert (abs(draws.mean(axis=0) - corr[pairs]) < 4 * draws.std(axis=0)).all()
assert draws.std(axis=0).max() < 0.06
