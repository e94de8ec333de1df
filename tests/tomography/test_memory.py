import pytest

from lddmm_torch.memory import _host_memory, available_memory

VERSION_1 = {
    "proc/self/cgroup": "5:cpu,cpuacct:/job\n4:memory:/job\n",
    "sys/fs/cgroup/memory/job/memory.limit_in_bytes": "700\n",
    "sys/fs/cgroup/memory/job/memory.usage_in_bytes": "100\n",
}
VERSION_2 = {
    "proc/self/cgroup": "0::/job/step\n",
    "sys/fs/cgroup/job/step/memory.max": "max\n",
    "sys/fs/cgroup/job/step/memory.current": "300\n",
    "sys/fs/cgroup/job/memory.max": "1000\n",
    "sys/fs/cgroup/job/memory.current": "400\n",
    "sys/fs/cgroup/job/memory.stat": "anon 350\ninactive_file 50\n",
}


@pytest.mark.parametrize(("files", "expected"), [(VERSION_1, 600), (VERSION_2, 650)])
def test_the_tightest_limit_counts(tmp_path, files, expected):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert _host_memory(tmp_path) == expected


def test_every_system_gives_a_figure(tmp_path, device):
    assert _host_memory(tmp_path) > 1 << 20
    assert available_memory(device) > 1 << 20
