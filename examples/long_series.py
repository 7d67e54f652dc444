"""How likely is a long autoregression to stay within a moving band, and what does it look like?"""

import numpy as np
from _common import effort, save
from matplotlib import pyplot as plt

from orthantsk import OrthantProblem, SMCEstimator

time = np.arange(effort(20_000, 500))
floor = 2 * np.sin(time / 40)
problem = OrthantProblem.from_markov(coef=0.9, scale=0.5, lower=floor - 1, upper=floor + 3)
fitted = SMCEstimator(random_state=0).fit(problem)
print(fitted.estimate_)

figure, ax = plt.subplots(figsize=(8, 3), layout="constrained")
ax.fill_between(time[:400], floor[:400] - 1, floor[:400] + 3, color="0.9")
ax.plot(fitted.sample(3)[:, :400].T, linewidth=0.8)
ax.set(xlabel="Time", title="The start of three paths that never leave the band")
save(figure, "long_series")
