"""How much memory a job may still take."""

import ctypes
import os
import sys
from pathlib import Path

import torch

_ASSUMED_BYTES = 8 << 30  # on systems that report nothing


def available_memory(device: torch.device | str) -> int:
    """Bytes that can still be allocated on `device`, within the limits of a container or a cluster job."""
    device = torch.device(device)
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return _host_memory(Path("/"))


def _host_memory(root: Path) -> int:
    free = _field(root / "proc/meminfo", "MemAvailable:")
    return max(0, min([_physical_memory() if free is None else free * 1024, *_cgroup_headroom(root)]))


def _physical_memory() -> int:
    if sys.platform == "win32":
        kilobytes = ctypes.c_uint64()
        if ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes)):
            return 1024 * kilobytes.value
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_BYTES


def _cgroup_headroom(root: Path) -> list[int]:
    """What is left under the limit of this process's control group and of each of its parents, version 1 or 2."""
    headroom = []
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            mount, names = "", ("memory.max", "memory.current", "inactive_file")
        elif "memory" in controllers.split(","):
            mount, names = "memory", ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")
        else:
            continue
        leaf = Path(group.lstrip("/"))
        for folder in (root / "sys/fs/cgroup" / mount / part for part in (leaf, *leaf.parents)):
            limit, used = _read(folder / names[0]).strip(), _read(folder / names[1]).strip()
            if limit.isdigit() and used.isdigit():
                reclaimable = _field(folder / "memory.stat", names[2]) or 0
                headroom.append(int(limit) - int(used) + reclaimable)
    return headroom


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _field(path: Path, name: str) -> int | None:
    rows = (line.split() for line in _read(path).splitlines())
    return next((int(row[1]) for row in rows if row[:1] == [name]), None)
