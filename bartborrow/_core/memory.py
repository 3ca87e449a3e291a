"""Refuses a request that cannot fit in memory, before the system kills the process for it."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# Less than the interpreter with its imports already holds, so not worth reading the limits for.
_SMALL = 64 * 2**20


def require_memory(n_bytes: float, what: str) -> None:
    """Raise a MemoryError if `n_bytes` is more than this process can ever hold.

    Parameters
    ----------
    n_bytes : int or float
        The size of the request.
    what : str
        What needs it, as the subject of a sentence.
    """
    if n_bytes <= _SMALL:
        return
    limit = memory_limit()
    if n_bytes > limit:
        raise MemoryError(
            f"{what} would need {_format_size(n_bytes)} of memory, but this process can use at "
            f"most {_format_size(limit)}."
        )


def memory_limit() -> int:
    """The least, in bytes, of the physical memory and the cgroup and address-space limits."""
    return min([sys.maxsize, *_system_limits(), *_cgroup_limits(Path("/"))])


def _system_limits() -> Iterator[int]:
    if sys.platform == "win32":
        kilobytes = ctypes.c_ulonglong()
        if ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes)):
            yield kilobytes.value * 1024
    else:
        import resource

        with suppress(ValueError, OSError):
            if (n_pages := os.sysconf("SC_PHYS_PAGES")) > 0:
                yield n_pages * os.sysconf("SC_PAGE_SIZE")
        if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            yield address_space


def _cgroup_limits(root: Path) -> Iterator[int]:
    """The limits on this process's control group and its ancestors, in versions 1 and 2."""
    try:
        entries = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for entry in entries:
        controllers, _, path = entry.partition(":")[2].partition(":")
        if not controllers:
            mount, name = "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):
            mount, name = "sys/fs/cgroup/memory", "memory.limit_in_bytes"
        else:
            continue
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            # The file is absent where the group is not mounted, and says "max" for no limit.
            with suppress(OSError, ValueError):
                yield int((root / mount / folder / name).read_text())


def _format_size(n_bytes: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9)):
        if n_bytes >= size:
            return f"{n_bytes / size:,.1f} {unit}"
    return f"{n_bytes / 1e6:.1f} MB"
