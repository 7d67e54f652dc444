"""How do I spread the work over a cluster? Point the client at its scheduler instead."""

from _common import effort
from distributed import Client
from joblib import parallel_config

from orthantsk import SMCEstimator, datasets

if __name__ == "__main__":
    problem = datasets.make_spatial(effort(30, 6))
    estimator = SMCEstimator(n_repeats=40, random_state=0)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    size = {"n_workers": effort(2, 1), "threads_per_worker": effort(1, 2)}
    with Client(**size, **local), parallel_config(backend="dask"):
        there = estimator.estimate(problem)
    here = estimator.estimate(problem)
    print("Cluster:", there)
    print("Here:   ", here)

    # A seed gives one answer anywhere. The references are a long run, and SciPy's if quick.
    assert abs(there.log_prob - here.log_prob) < 1e-9
    expected, error = effort((-40.530, 0.015), (-17.2279, 0.0001))
    assert abs(there.log_prob - expected) < 4 * (there.std_error + error) < effort(0.2, 0.002)
