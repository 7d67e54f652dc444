"""Holding BLAS to one thread, whether its limit belongs to the process or to each thread."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from threadpoolctl import ThreadpoolController


def _has_a_limit_for_each_thread(library: Any) -> bool:
    """As MKL and builds with OpenMP do. That depends on the platform too, so it is tried out."""
    if getattr(library, "threading_layer", None) in ("pthreads", "disabled"):
        return False
    before = library.get_num_threads()
    with ThreadPoolExecutor(1) as other:
        there = other.submit(library.get_num_threads).result()
        library.set_num_threads(2 if before == 1 else 1)
        changed_here = library.get_num_threads() != before
        changed_there = other.submit(library.get_num_threads).result() != there
        library.set_num_threads(before)
    return changed_here and not changed_there


class BlasLimit:
    """A context for any number of threads, which may nest it.

    Each thread sets and lifts the limits that are its own. Of those that the process shares, the
    first thread in sets them and the last one out lifts them.
    """

    def __init__(self, find_libraries: Callable[[], Any] = ThreadpoolController) -> None:
        self.find_libraries, self.found = find_libraries, False
        self.lock, self.n_inside, self.thread = threading.Lock(), 0, threading.local()

    def _find(self) -> None:
        controller = self.find_libraries()
        libraries = controller.select(user_api="blas").lib_controllers
        self.nothing = controller.select(user_api=[])
        self.own = [library for library in libraries if _has_a_limit_for_each_thread(library)]
        self.shared = [library for library in libraries if library not in self.own]
        self.found = True

    def _set_shared(self, limits: list[int]) -> None:
        if all(limit == 1 for limit in self.shared_before):
            return
        for library, limit in zip(self.shared, limits):
            library.set_num_threads(limit)
        # threadpoolctl ignores other threads until the one that set a limit leaves a block.
        with self.nothing.limit():
            pass

    def __enter__(self) -> None:
        depth = getattr(self.thread, "depth", 0)
        if not depth:
            with self.lock:
                if not self.found:
                    self._find()
                if not self.n_inside:
                    self.shared_before = [library.get_num_threads() for library in self.shared]
                    self._set_shared([1] * len(self.shared))
                self.n_inside += 1
            self.thread.before = [library.get_num_threads() for library in self.own]
            for library in self.own:
                library.set_num_threads(1)
        self.thread.depth = depth + 1

    def __exit__(self, *error: object) -> None:
        self.thread.depth -= 1
        if self.thread.depth:
            return
        for library, limit in zip(self.own, self.thread.before):
            library.set_num_threads(limit)
        with self.lock:
            self.n_inside -= 1
            if not self.n_inside:
                self._set_shared(self.shared_before)

    def after_fork(self) -> None:
        """Only the thread that forked lives on. Another may have held the lock, or the limit."""
        others_were_inside = self.n_inside > 0
        self.lock, self.n_inside = threading.Lock(), min(getattr(self.thread, "depth", 0), 1)
        if others_were_inside and not self.n_inside:
            self._set_shared(self.shared_before)


one_blas_thread = BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=one_blas_thread.after_fork)
