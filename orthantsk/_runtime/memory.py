"""Refusing, before any allocation, a request that cannot fit in memory."""

import ctypes
import os
import sys
from contextlib import suppress
from pathlib import Path

DENSE_COPIES = 6  # of one covariance, at the peak of an estimate
_ALWAYS_FITS = 2**26  # bytes; not worth asking the system about


def cgroup_limits(root: Path = Path("/")) -> list[int]:
    """The memory limits of this process's control groups, and of every group above them."""
    lines = ["0::/", "0:memory:/"]  # inside a container, its own group is at the top
    with suppress(OSError):
        lines += (root / "proc/self/cgroup").read_text().splitlines()
    limits = []
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        folder, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        group = Path(path.lstrip("/"))
        for level in (group, *group.parents):
            with suppress(OSError, ValueError):  # no such file, or "max"
                limits.append(int((root / "sys/fs/cgroup" / folder / level / name).read_text()))
    return limits


def available() -> int:
    """The least of the physical memory, the container's limit and the address space left."""
    if sys.platform == "win32":
        # Windows' MEMORYSTATUSEX is eight words: its own size, the physical memory, and the rest.
        status = (ctypes.c_uint64 * 8)(64)
        if not ctypes.windll.kernel32.GlobalMemoryStatusEx(status):
            raise ctypes.WinError()
        return status[1]
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    limits = [page * os.sysconf("SC_PHYS_PAGES"), *cgroup_limits()]
    used = 0
    with suppress(OSError):
        used = page * int(Path("/proc/self/statm").read_text().split()[0])
    for kind, taken in ((resource.RLIMIT_AS, used), (resource.RLIMIT_DATA, 0)):
        cap = resource.getrlimit(kind)[0]
        if cap != resource.RLIM_INFINITY:
            limits.append(max(cap - taken, 0))
    return min(limits)


def require(n_numbers: float, what: str, remedy: str, or_more: bool = False) -> None:
    """Raise MemoryError unless this many doubles fit. `or_more`, if they were not all counted."""
    needed = 8 * n_numbers
    if needed > _ALWAYS_FITS and needed > (limit := available()):
        raise MemoryError(
            f"{what} would need {'at least ' * or_more}{needed / 1e9:,.1f} GB of memory, and "
            f"{limit / 1e9:,.1f} GB is available. {remedy}"
        )
