"""What the system allows this process: its cgroups' CPU time and memory, and open files."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from math import inf
from pathlib import Path

MEMBERSHIPS, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
SPARE_FILES = 8  # for imports, the store's journal and the output


def _words(file: Path) -> list[str]:
    try:
        return file.read_text(errors="replace").split()
    except OSError:
        return []


def _folders(controller: str) -> Iterator[Path]:
    """This process's cgroup and those above it, whose limits bind it too.

    A container may see its own cgroup as the root, and then the folders below do not exist.
    """
    for membership in _words(MEMBERSHIPS):
        controllers, _, path = membership.partition(":")[2].partition(":")
        if controllers and controller not in controllers.split(","):
            continue
        root = CGROUPS / controller if controllers else CGROUPS  # versions 1 and 2
        own = Path(path.lstrip("/"))
        yield from (root / folder for folder in (own, *own.parents))


def cpu_quota() -> float:
    """The cores' worth of time that cgroups allow. For no limit they say `max` or -1."""
    cores = inf
    for folder in _folders("cpu"):
        names = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
        words = [word for name in names for word in _words(folder / name)]
        if len(words) == 2 and words[0].isdigit():
            cores = min(cores, int(words[0]) / int(words[1]))
    return cores


def memory_limit() -> float:
    """The bytes that cgroups allow, before they throttle or kill."""
    names = "memory.max", "memory.high", "memory.limit_in_bytes"
    files = [folder / name for folder in _folders("memory") for name in names]
    return min(
        (int(word) for file in files for word in _words(file) if word.isdigit()), default=inf
    )


def allow_open_files(count: int) -> None:
    """Raise the soft limit on open files to `count`, as far as the hard limit allows."""
    if sys.platform == "win32":
        return
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard != resource.RLIM_INFINITY:
        count = min(count, hard)
    if 0 <= soft < count:
        with suppress(ValueError, OSError):  # macOS has a lower limit than it states
            resource.setrlimit(resource.RLIMIT_NOFILE, (count, hard))


@contextmanager
def sparing_files() -> Iterator[None]:
    """Hold some file descriptors, so that whatever runs meanwhile cannot use up the last."""
    with ExitStack() as spare:
        for _ in range(SPARE_FILES):
            spare.enter_context(open(os.devnull, "rb"))
        yield
