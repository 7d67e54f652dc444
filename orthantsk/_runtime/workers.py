"""The one level of parallelism: tasks on one BLAS thread each, which Ctrl-C can stop."""

from __future__ import annotations

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from orthantsk._runtime import parcels
from orthantsk._runtime.blas import one_blas_thread
from orthantsk._typing import Poll

T = TypeVar("T")

_TASKS_AHEAD = 4  # for each thread: enough to keep it busy, and few enough to hold in memory


@contextmanager
def numerics() -> Iterator[None]:
    """The setting of every computation.

    Threaded BLAS rounds differently, so a seed would give other answers for other `n_jobs`. And
    infinities are ordinary values here, whatever the caller has told NumPy; results are checked.
    """
    with one_blas_thread, np.errstate(all="ignore"):
        yield


class Stop:
    """Polled by tasks. Calling it lets the main thread see signals, and others see that it did."""

    def __init__(self, parent: Poll | None = None) -> None:
        self.requested, self.parent = False, parent

    def __call__(self) -> None:
        if self.parent is not None:
            self.parent()
        if self.requested:
            raise InterruptedError("Another task failed, or the user interrupted.")


def _run(task: Callable[..., T], stop: Stop, *sent: Any) -> T:
    with numerics():
        return task(*map(parcels.opened, sent), stop)


def _joblib() -> Any:
    """Loaded only once there are several workers, or the caller has it."""
    import joblib.parallel

    return joblib.parallel


def _backend() -> Any:
    return _joblib().get_active_backend(prefer="threads")[0]


def _in_threads(calls: Iterable[Callable[[], T]], n_threads: int, stop: Stop) -> Iterator[T]:
    """In place of joblib's threads, whose results are only looked for every 10 ms."""
    pending: deque[Future[T]] = deque()
    with ThreadPoolExecutor(n_threads) as pool:
        try:
            for call in calls:
                pending.append(pool.submit(call))
                if len(pending) > _TASKS_AHEAD * n_threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        except BaseException:
            stop.requested = True
            pool.shutdown(cancel_futures=True)
            raise


class Workers:
    def __init__(
        self, n_jobs: int | None = 1, verbose: int = 0, parent: Poll | None = None
    ) -> None:
        """Inside a task, `parent` is that task's poll."""
        # Resolved here, because prefer="threads" would reset a count from parallel_config.
        is_alone = n_jobs == 1 or (n_jobs is None and "joblib" not in sys.modules)
        self.n_jobs: int = 1 if is_alone else _joblib().effective_n_jobs(n_jobs)
        self.verbose = verbose
        self.poll = Stop(parent)

    @property
    def uses_threads(self) -> bool:
        """Whether several threads share the tasks, so that a small one costs little."""
        return self.n_jobs > 1 and type(_backend()) is _joblib().ThreadingBackend

    def n_at_once(self, n_tasks: int) -> int:
        """How many of some tasks take up this machine's memory at the same time.

        A cluster's workers have their own, so one task stands for what any of them needs.
        """
        if self.n_jobs == 1 or type(_backend()).__module__ != _joblib().LokyBackend.__module__:
            return 1
        return min(self.n_jobs, n_tasks)

    def parcel(self, contents: Any, n_tasks: int) -> AbstractContextManager[Any]:
        """A stand-in for a large object, to pass to each `map` whose tasks all need it."""
        backend = _backend() if self.n_jobs > 1 and n_tasks > 1 else None
        if backend is None or getattr(backend, "uses_threads", False):
            return nullcontext(contents)
        if type(backend).__module__ == _joblib().LokyBackend.__module__:
            return parcels.in_a_file(contents)
        if type(backend).__name__ == "DaskDistributedBackend":
            return parcels.on_a_cluster(contents, backend.client)
        return nullcontext(contents)

    def _in_parallel(
        self, tasks: Iterable[Callable[..., T]], stop: Stop, sent: tuple[Any, ...]
    ) -> Iterator[T]:
        if self.uses_threads:
            runs = (partial(_run, task, stop, *sent) for task in tasks)
            yield from _in_threads(runs, self.n_jobs, stop)
            return
        from joblib import Parallel, delayed

        # Inside a partial, arrays travel with their task. Dask would otherwise scatter them, and
        # could not rerun the task if the worker holding them were lost.
        calls = (delayed(partial(_run, task, stop))(*sent) for task in tasks)
        if not self.verbose:
            yield from Parallel(self.n_jobs, prefer="threads")(calls)
        elif _backend().supports_return_generator:
            yield from Parallel(self.n_jobs, prefer="threads", return_as="generator")(calls)
        else:  # the progress bar moves after each round
            with Parallel(self.n_jobs, prefer="threads") as parallel:
                while some := list(islice(calls, self.n_jobs)):
                    yield from parallel(some)

    def map(self, tasks: Iterable[Callable[..., T]], total: int, label: str, *sent: Any) -> list[T]:
        """Run `total` tasks, which may be generated lazily, and return their results in order.

        Each is called with the contents of the parcels that are `sent`, and then with a poll.
        """
        stop = Stop(self.poll.parent)  # its own, since the caller may recover and map again
        results: Iterator[T] = (_run(task, stop, *sent) for task in tasks)
        if self.n_jobs > 1 and total > 1:
            results = self._in_parallel(tasks, stop, sent)
        try:
            if not self.verbose:
                return list(results)
            from tqdm.auto import tqdm  # here, since in a notebook it loads the widgets

            with tqdm(results, desc=label, total=total) as shown:
                return list(shown)
        except BaseException:
            stop.requested = True
            raise
