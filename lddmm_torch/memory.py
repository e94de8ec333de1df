"""How much memory a job may still take."""

from pathlib import Path

import psutil
import torch


def available_memory(device: torch.device | str) -> int:
    """Bytes that can still be allocated on `device`, within the limits of a container, a cluster job or `ulimit`."""
    device = torch.device(device)
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return _host_memory(Path("/"))


def _host_memory(root: Path) -> int:
    return max(0, min([psutil.virtual_memory().available, *_process_headroom(), *_cgroup_headroom(root)]))


def _process_headroom() -> list[int]:
    """What is left under this process's limits on its address space and its data, on systems that enforce them."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return []
    process = psutil.Process()
    used = process.memory_info()
    pairs = (process.rlimit(psutil.RLIMIT_AS)[0], used.vms), (process.rlimit(psutil.RLIMIT_DATA)[0], used.data)
    return [limit - size for limit, size in pairs if limit != psutil.RLIM_INFINITY]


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
                counts = dict(map(str.split, _read(folder / "memory.stat").splitlines()))
                headroom.append(int(limit) - int(used) + int(counts.get(names[2], 0)))
    return headroom


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
