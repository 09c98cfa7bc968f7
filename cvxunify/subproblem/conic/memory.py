"""How much memory the process can still have. A conic solver that gets no more aborts it."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# Of Linux's control groups in their two versions: the folder, the limit, the usage, and the cache
# that could be dropped.
_VERSIONS = (
    ("sys/fs/cgroup", "memory.max", "memory.current", "inactive_file"),
    (
        "sys/fs/cgroup/memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_inactive_file",
    ),
)


def free_memory() -> float:
    """In bytes: the least that the machine, a container and a limit on the process leave."""
    import psutil

    rooms = [psutil.virtual_memory().available, *room_in_control_groups(Path("/"))]
    if hasattr(psutil, "RLIMIT_AS"):
        cap = (process := psutil.Process()).rlimit(psutil.RLIMIT_AS)[0]
        rooms += [] if cap == psutil.RLIM_INFINITY else [cap - process.memory_info().vms]
    return float(min(rooms))


def room_in_control_groups(root: Path) -> Iterator[int]:
    """psutil does not know these. A limit may be on the process's own group, or on any above."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    own = [Path(line.split(":", 2)[-1].lstrip("/")) for line in lines]
    for group in {each for path in own for each in (path, *path.parents)}:
        for folder, limit, usage, cache in _VERSIONS:
            with suppress(OSError, ValueError):  # there is no such group, or its limit is "max"
                files = root / folder / group
                room = int((files / limit).read_text()) - int((files / usage).read_text())
                counts = dict(map(str.split, (files / "memory.stat").read_text().splitlines()))
                yield room + int(counts.get(cache, 0))
