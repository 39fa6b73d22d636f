"""The memory that the machines have, and the most that the ranks have used."""

import ctypes
import os
import re
import resource
import sys
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI


def machine_memory() -> int:
    """The bytes of physical memory, or a container's or batch job's share of them."""
    return min([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *_cgroup_limits()])


def total_memory(comm: MPI.Comm) -> int:
    """The sum of `machine_memory` over the machines of `comm`. Collective."""
    return sum(dict(comm.allgather((MPI.Get_processor_name(), machine_memory()))).values())


def peak_memories(comm: MPI.Comm) -> list[int]:
    """Each rank's largest resident size in bytes. Collective."""
    status = Path("/proc/self/status")
    # On Linux, getrusage also counts what the parent held when it started this process.
    if status.exists() and (found := re.search(rb"VmHWM:\s*(\d+)", status.read_bytes())):
        own = 1024 * int(found[1])
    else:
        unit = 1 if sys.platform == "darwin" else 1024
        own = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return comm.allgather(own)


def return_freed_memory() -> None:
    """The C library keeps what many small arrays have freed, where no large one can use it."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def _cgroup_limits(
    membership: Path = Path("/proc/self/cgroup"), mount: Path = Path("/sys/fs/cgroup")
) -> list[int]:
    """The limits of this process's control group and of those above it, in either version."""
    limits = []
    for line in os.fsdecode(membership.read_bytes()).splitlines() if membership.exists() else ():
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        file = "memory.limit_in_bytes" if controllers else "memory.max"
        for level in (group, *group.parents):
            with suppress(OSError, ValueError):  # no such file, or "max"
                limits.append(int((mount / controllers / level / file).read_text()))
    return limits
