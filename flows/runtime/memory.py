"""The memory that this process may use.

Dask looks only at the root control group, and so misses the limit of a batch job or a systemd slice.
"""

import os
import re
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_LIMIT_FILES = {"cgroup": ("memory.limit_in_bytes",), "cgroup2": ("memory.max", "memory.high")}


def _unescaped(path: str) -> Path:
    return Path(re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path))


def _limit_files(process: Path) -> Iterator[Path]:
    """The files with the limits of the process's control group and all above it, in both hierarchies."""
    groups = {}
    for line in (process / "cgroup").read_text(errors="surrogateescape").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = Path(group)
    for line in (process / "mountinfo").read_text(errors="surrogateescape").splitlines():
        mount, _, system = line.partition(" - ")
        if (kind := system.partition(" ")[0]) in groups:
            root, point = map(_unescaped, mount.split()[3:5])  # A container mounts only its own part.
            own = groups[kind].relative_to(root) if groups[kind].is_relative_to(root) else Path()
            yield from (point / group / name for group in (own, *own.parents) for name in _LIMIT_FILES[kind])


def _limits(process: Path) -> Iterator[int]:
    yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    yield resource.getrlimit(resource.RLIMIT_RSS)[1]
    with suppress(OSError):  # Only Linux has control groups.
        for file in _limit_files(process):
            with suppress(OSError, ValueError):  # No limit is no file, or "max".
                yield int(file.read_text())
    # Some sites enforce an allocation by polling, with no control group.
    with suppress(KeyError, ValueError):
        yield 2**20 * int(os.environ["SLURM_MEM_PER_NODE"])
    with suppress(KeyError, ValueError):
        yield 2**20 * int(os.environ["SLURM_MEM_PER_CPU"]) * int(os.environ["SLURM_CPUS_ON_NODE"])


def memory_limit(process: Path = Path("/proc/self")) -> int:
    """The bytes that this process may use: the least of the machine's, its groups' and Slurm's limits."""
    return min(limit for limit in _limits(process) if limit > 0)
