"""What is a Gaussian-process classifier's marginal likelihood? An orthant in 569 dimensions."""

import time
import warnings

from orthantsk import GHKEstimator, ParticleFilterEstimator, SMCEstimator, datasets

problem = datasets.load_breast_cancer_gp()
print(f"Breast cancer, d = {problem.dim}. A long run gives log P = -65.2328.\n")
print(f"{'':24}{'log P':>10}{'std. error':>12}{'seconds':>9}  reliable")
results = []
with warnings.catch_warnings(record=True, action="always") as caught:
    for cls in (GHKEstimator, ParticleFilterEstimator, SMCEstimator):
        start = time.perf_counter()
        result = cls(random_state=0).estimate(problem)
        seconds = time.perf_counter() - start
        figures = f"{result.log_prob:10.4f}{result.std_error:12.4f}{seconds:9.2f}"
        print(f"{cls.__name__:24}{figures}  {result.reliable}")
        results.append(result)
for warning in caught:
    print(f"\n{warning.message}")

# The long run has an error of 0.0005. GHK misses it, and must say so.
for result in results[1:]:
    assert abs(result.log_prob + 65.2328) < 5 * (result.std_error + 0.0005) < 0.03
assert not results[0].reliable and caught
