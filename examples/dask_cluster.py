"""How do I spread the work over a cluster? Point the client at its scheduler instead."""

from _common import effort
from distributed import Client
from joblib import parallel_config

from orthantsk import SMCEstimator, datasets

if __name__ == "__main__":
    problem = datasets.make_spatial(effort(30, 6))
    estimator = SMCEstimator(n_repeats=40, random_state=0)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, **local), parallel_config(backend="dask"):
        print("Cluster:", estimator.estimate(problem))
    print("Here:   ", estimator.estimate(problem))
