import gc
import os
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import pytest
from joblib import parallel_config
from oracles import equicorrelation
from scipy import stats
from sklearn.gaussian_process.kernels import Matern
from sklearn.model_selection import GridSearchCV
from threadpoolctl import threadpool_info, threadpool_limits

from orthantsk import (
    MultivariateProbit,
    OrthantProblem,
    SMCEstimator,
    TruncatedMVTSampler,
    datasets,
    quantile,
)
from orthantsk._engine.methods.sequential.proposal.plan import Plan
from orthantsk._engine.tasks import draws
from orthantsk._runtime import parcels
from orthantsk._runtime.workers import Workers

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and rlimits")


def answers(n_jobs=None):
    rng = np.random.default_rng(0)
    estimator = SMCEstimator(n_particles=128, random_state=0, n_jobs=n_jobs)
    X = rng.standard_normal((5000, 1))
    y = rng.standard_normal((5000, 4)) + X > 0
    return np.hstack(
        [
            estimator.estimate(datasets.make_equicorrelated(370)).repeats,
            estimator.score_samples(equicorrelation(12), lower=rng.normal(-1, 1, (1000, 12))),
            estimator.gradient(equicorrelation(12), lower=rng.normal(-1, 1, (500, 12))).mean[:, 0],
            estimator.set_params(tilt=None, ess_threshold=0.9)
            .estimate(datasets.make_cauchy(12, df=3))
            .repeats,
            TruncatedMVTSampler(random_state=0, n_jobs=n_jobs)
            .fit(np.eye(2) + 1, lower=0)
            .sample(70_000)[::999, 0],
            MultivariateProbit(random_state=0, n_jobs=n_jobs, correlation="ar1", cov_type="opg")
            .fit(X, y)
            .params_,
            MultivariateProbit(random_state=0, n_jobs=n_jobs, random=["intercept"])
            .fit(None, y[:200, :2], groups=np.sqrt(np.arange(200)).astype(int))
            .random_effects_.ravel(),
        ]
    )


@pytest.fixture(scope="module")
def serial():
    return answers()


@pytest.fixture
def client():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def test_n_jobs_changes_nothing(serial):
    np.testing.assert_array_equal(answers(3), serial)


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_backend_changes_nothing(serial, backend):
    with parallel_config(backend=backend, n_jobs=2):
        np.testing.assert_array_equal(answers(), serial)


def test_a_bare_parallel_config_is_honoured():
    with parallel_config(n_jobs=2):
        assert Workers(None).n_jobs == 2


class Faulty(type(stats.expon)):
    """A law that works on the set-up's small arrays and fails inside a run."""

    def _logpdf(self, x):
        if x.size > 2000:
            raise ZeroDivisionError("from the worker")
        return -x


def fail_in_a_worker():
    mixing = Faulty(a=0.0, name="faulty")()
    with pytest.raises(ZeroDivisionError, match="from the worker"):
        SMCEstimator(n_particles=4096).estimate(equicorrelation(3), lower=1, mixing=mixing)


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_a_workers_error_reaches_the_caller(backend):
    with parallel_config(backend=backend, n_jobs=2):
        fail_in_a_worker()


def test_workers_recover_from_a_failed_task():
    workers = Workers(2)
    with pytest.raises(ZeroDivisionError):
        workers.map([lambda poll: 1 / 0] * 2, 2, "")
    assert workers.map([lambda poll: poll() or 7] * 2, 2, "") == [7, 7]


def test_dask(serial, client):
    from distributed import get_task_stream

    with parallel_config(backend="dask"):
        with get_task_stream(client) as stream:
            np.testing.assert_array_equal(answers(), serial)
        assert len({task["worker"] for task in stream.data}) == 2
        search = GridSearchCV(SMCEstimator(), {"ess_threshold": [0.3, 0.6]}, cv=2, n_jobs=-1)
        assert np.isfinite(search.fit([datasets.make_ranking(5)] * 2).best_score_)
        fail_in_a_worker()


def plans_sent(monkeypatch):
    """For a field that takes several rounds. Also checks that the workers change nothing."""
    points = np.random.default_rng(0).random((300, 2))
    problem = OrthantProblem.from_kernel(Matern(0.1), points, upper=2)
    options = {"n_particles": 64, "rtol": 0.01, "random_state": 0, "verbose": 1}
    alone, sent = TruncatedMVTSampler(**options, n_jobs=1).fit(problem), []
    monkeypatch.setattr(draws, "_FIELD_NUMBERS", 1)
    expected = alone.estimate_, alone.sample(200)
    monkeypatch.setattr(Plan, "__getstate__", lambda self: sent.append(1) or vars(self))
    shared = TruncatedMVTSampler(**options).fit(problem)
    assert shared.log_prob_ == expected[0].log_prob and expected[0].n_points >= 4 * 640
    np.testing.assert_array_equal(shared.sample(200), expected[1])
    return len(sent)


def test_processes_get_each_plan_once(monkeypatch):
    with parallel_config(backend="loky", n_jobs=2):
        assert plans_sent(monkeypatch) == 2  # one for the estimate, and one for the draws


def test_dask_gets_each_plan_once(monkeypatch, client):
    with parallel_config(backend="dask"):
        assert plans_sent(monkeypatch) == 2


def test_dask_survives_a_lost_worker(client):
    estimator, problem = (
        SMCEstimator(n_particles=2**14, n_repeats=40, random_state=0),
        datasets.make_cauchy(50),
    )
    stopped = []

    def stop_a_busy_worker():
        for _ in range(3000):
            if busy := [address for address, tasks in client.processing().items() if tasks]:
                nannies = client.cluster.workers.values()
                os.kill(next(n.pid for n in nannies if n.worker_address == busy[0]), signal.SIGTERM)
                stopped.append(busy[0])
                return
            time.sleep(0.01)

    watcher = threading.Thread(target=stop_a_busy_worker)
    watcher.start()
    with parallel_config(backend="dask"):
        result = estimator.estimate(problem)
    watcher.join()
    assert stopped and result.log_prob == estimator.estimate(problem).log_prob


def test_calls_from_several_threads():
    problems = [datasets.make_cauchy(d) for d in range(5, 45, 5)] * 2
    estimate = SMCEstimator(random_state=0).score_samples
    expected, limit = list(map(estimate, problems)), threadpool_limits(2)
    before = [library["num_threads"] for library in threadpool_info()]
    estimate(problems[0])
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(estimate, problems))
    after = [library["num_threads"] for library in threadpool_info()]
    limit.restore_original_limits()
    np.testing.assert_array_equal(found, expected)
    assert after == before


def test_repeated_calls_keep_no_memory():
    estimator, problem = SMCEstimator(n_particles=64, n_repeats=2), datasets.make_equicorrelated(4)
    tracemalloc.start()
    held = []
    for _ in range(2):
        for _ in range(150):
            estimator.estimate(problem)
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[1] - held[0] < 150 * 300  # less than any one of a call's arrays


@posix_only
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_ends_a_run_of_hours(n_jobs):
    code = (
        "import signal, orthantsk as o; signal.signal(signal.SIGINT, signal.default_int_handler);"
        f"e = o.SMCEstimator(n_repeats=10**4, tilt=None, n_moves=10**4, n_jobs={n_jobs});"
        "p = o.datasets.make_cauchy(100); print(flush=True); e.estimate(p)"
    )
    with subprocess.Popen(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as child:
        try:
            child.stdout.readline()
            time.sleep(1)
            child.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in child.communicate(timeout=20)[1]
        finally:
            child.kill()


@posix_only
def test_a_cap_on_memory_is_respected():
    code = (
        "import resource, orthantsk as o; resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31));"
        "s = o.TruncatedMVTSampler().fit([[1.0]], lower=0)\n"
        "for n in (10**10, 4 * 10**8):\n"
        "    try: s.sample(n)\n"
        "    except MemoryError as error: print(error)"
    )
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert printed.count("Call sample several times") == 2


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_progress_on_any_backend(backend, capsys):
    problem = datasets.make_equicorrelated(5)
    with parallel_config(backend=backend, n_jobs=2):
        shown = SMCEstimator(random_state=0, verbose=1).estimate(problem)
    assert "10/10" in capsys.readouterr().err
    assert shown.log_prob == SMCEstimator(random_state=0).estimate(problem).log_prob


@posix_only
def test_a_fork_while_another_thread_builds_points():
    code = """
import os, signal, threading, orthantsk as o
from orthantsk._engine import streams
from orthantsk._runtime.blas import one_blas_thread

build, started, release = streams.sobol_directions, threading.Event(), threading.Event()
def held_up(*sizes):
    streams.sobol_directions = build
    with one_blas_thread.lock:
        started.set()
        release.wait()
    return build(*sizes)
streams.sobol_directions, problem = held_up, o.datasets.make_equicorrelated(9)
threading.Thread(target=o.GHKEstimator().estimate, args=[problem]).start()
started.wait()
if not os.fork():
    signal.alarm(20)
    print(round(o.GHKEstimator().estimate(problem).prob, 2), flush=True)
    os._exit(0)
release.set()
os.wait()
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=90)
    assert done.stdout == "0.1\n", done.stderr


def test_quantiles_in_threads_leave_the_warnings_on():
    filters, seen = list(warnings.filters), []
    with ThreadPoolExecutor(2) as pool:
        calls = [pool.submit(quantile, 0.9, equicorrelation(d), random_state=0) for d in (4, 9)]
        while wait(calls, timeout=0.002).not_done:
            seen.append(warnings.filters == filters)
    assert all(seen) and warnings.filters == filters and calls[0].result() < calls[1].result()


@pytest.mark.parametrize("configured", [True, False])
def test_processes_read_the_plan_from_joblibs_temp_folder(configured, tmp_path, monkeypatch):
    monkeypatch.setenv("JOBLIB_TEMP_FOLDER", str(tmp_path / "environment"))
    options = {"temp_folder": tmp_path / "not" / "made"} if configured else {}
    folder = options.get("temp_folder", tmp_path / "environment")
    with parallel_config(backend="loky", **options), Workers(2).parcel([1, 2], 2) as parcel:
        assert folder in parcel.path.parents and parcels.opened(parcel) == [1, 2]
    assert not list(folder.iterdir())
