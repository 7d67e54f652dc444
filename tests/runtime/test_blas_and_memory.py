import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pytest
from joblib import parallel_config
from joblib.parallel import ThreadingBackend
from oracles import equicorrelation
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

from orthantsk import SMCEstimator
from orthantsk._runtime import memory
from orthantsk._runtime.blas import BlasLimit


def blas_threads():
    return {
        library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"
    }


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_blas_has_one_thread_during_a_call_and_no_longer(n_jobs):
    seen = {}

    class Watched(type(stats.expon)):
        def _logpdf(self, x):
            if threading.get_ident() not in seen:
                seen[threading.get_ident()] = blas_threads()
            return -x

    estimator = SMCEstimator(n_jobs=n_jobs)
    with threadpool_limits(2):
        before = blas_threads()
        estimator.estimate(equicorrelation(3), lower=1, mixing=Watched(a=0.0, name="watched")())
        assert blas_threads() == before
    assert len(seen) >= n_jobs and all(found <= {1} for found in seen.values())


class FakeBlas:
    """A library and its controller. It starts with 8 threads, in the process or in each thread."""

    def __init__(self, per_thread):
        self.lib_controllers, self.limit = [self], nullcontext
        self.store = threading.local() if per_thread else self

    def select(self, user_api):
        return self

    def get_num_threads(self):
        return getattr(self.store, "n_threads", 8)

    def set_num_threads(self, n):
        self.store.n_threads = n


@pytest.mark.parametrize("per_thread", [False, True])
def test_overlapping_threads_are_each_limited_and_each_restored(per_thread):
    library = FakeBlas(per_thread)
    limit, entered, first_left = BlasLimit(lambda: library), threading.Event(), threading.Event()

    def second():
        with limit:
            entered.set()
            first_left.wait(10)
            inside = library.get_num_threads()
        return inside, library.get_num_threads()

    with ThreadPoolExecutor(1) as pool:
        with limit, limit:
            other = pool.submit(second)
            entered.wait(10)
            inside = library.get_num_threads()
        first_left.set()
        assert other.result() == (1, 8)
    assert (inside, library.get_num_threads()) == (1, 8)


@pytest.mark.parametrize(
    ("line", "folder", "name", "unlimited"),
    [
        ("0::/slurm/job/step", "", "memory.max", "max"),
        ("4:cpu,memory:/slurm/job/step", "memory", "memory.limit_in_bytes", str(2**63 - 4096)),
    ],
)
def test_the_limit_of_a_group_above_is_found(tmp_path, line, folder, name, unlimited):
    step = tmp_path / "sys/fs/cgroup" / folder / "slurm/job/step"
    step.mkdir(parents=True)
    (step / name).write_text(unlimited)
    (step.parent / name).write_text("3000000\n")
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"7:pids:/other\n{line}\n")
    assert min(memory.cgroup_limits(tmp_path)) == 3_000_000


class Cluster(ThreadingBackend):
    """Stands for a backend whose workers are elsewhere."""


def test_only_the_workers_that_run_here_are_charged(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 10**8)
    estimator, cov = SMCEstimator(n_particles=2**13, n_jobs=64), np.eye(20) + 1
    assert estimator.set_params(n_repeats=1).estimate(cov, lower=0).reliable
    with pytest.raises(MemoryError, match="n_particles"):
        estimator.set_params(n_repeats=12).estimate(cov, lower=0)
    with parallel_config(backend=Cluster()):
        assert estimator.estimate(cov, lower=0).reliable
