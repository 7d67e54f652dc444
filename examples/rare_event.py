"""How likely is it that 100 correlated sensors all read 4 standard deviations high?"""

import numpy as np

from orthantsk import SMCEstimator

position = np.linspace(0, 1, 100)
cov = 0.8 * np.exp(-np.abs(position[:, None] - position) / 0.3) + 0.2 * np.eye(100)
estimator = SMCEstimator(rtol=0.005, random_state=0)
for name, df in (("normal", None), ("Student, 5 degrees of freedom", 5)):
    result = estimator.estimate(cov, lower=4, df=df)
    low, high = np.exp(result.interval())
    print(f"{name}: P = {result.prob:.3e}, 95% interval {low:.3e} to {high:.3e}")

    # The sensors are a Markov chain plus noise, so a quadrature along it gives these.
    exact = -47.89624 if df is None else -16.20029
    assert abs(result.log_prob - exact) < 5 * result.std_error <= 5 * 0.005
