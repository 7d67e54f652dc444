"""How likely is a long autoregression to stay within a moving band, and what does it look like?"""

import numpy as np
from _common import effort, save
from _references import markov_log_prob
from matplotlib import pyplot as plt

from orthantsk import OrthantProblem, SMCEstimator

time = np.arange(effort(20_000, 500))
floor = 2 * np.sin(time / 40)
problem = OrthantProblem.from_markov(coef=0.9, scale=0.5, lower=floor - 1, upper=floor + 3)
fitted = SMCEstimator(random_state=0).fit(problem)
print(fitted.estimate_)
paths = fitted.sample(3)

figure, ax = plt.subplots(figsize=(8, 3), layout="constrained")
ax.fill_between(time[:400], floor[:400] - 1, floor[:400] + 3, color="0.9")
ax.plot(paths[:, :400].T, linewidth=0.8)
ax.set(xlabel="Time", title="The start of three paths that never leave the band")
save(figure, "long_series")

# Against a quadrature, one step of the series after another.
exact = markov_log_prob(0.9, 0.5, floor - 1, floor + 3)
assert abs(fitted.log_prob_ - exact) < 5 * fitted.estimate_.std_error < effort(1, 0.1)
assert ((floor - 1 <= paths) & (paths <= floor + 3)).all()
