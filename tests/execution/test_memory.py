import os

import psutil
import pytest

from jaxpop.execution import memory

NO_LIMIT = 2**63 - 4096  # in version 1


@pytest.mark.parametrize(
    ("group", "top", "kind", "limits"),
    [
        ("0::/", "/", "cgroup2", {"": 1000}),
        ("0::/job/step/task", "/", "cgroup2", {"job": 1000, "job/step": 2000, "job/step/task": "max", "other": 5}),
        ("1:cpu:/other\n4:memory:/job/step\n0::/", "/", "cgroup", {"": NO_LIMIT, "job/step": 1000, "other": 5}),
        ("4:cpu,memory:/docker/a/inner", "/docker/a", "cgroup", {"": 2000, "inner": 1000}),
        ("4:memory:/elsewhere", "/docker/a", "cgroup", {"": 1000}),
    ],
)
def test_the_least_limit_of_the_control_groups_above_the_process_binds(group, top, kind, limits, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    (tmp_path / "cgroup").write_text(group + "\n")
    mounts = f"20 1 8:1 / / rw - ext4 /dev/sda rw\n30 20 0:26 {top} {tmp_path}/fs rw shared:4 - {kind} cgroup rw\n"
    (tmp_path / "mountinfo").write_text(mounts)
    for level, limit in limits.items():
        (tmp_path / "fs" / level).mkdir(parents=True, exist_ok=True)
        name = "memory.max" if kind == "cgroup2" else "memory.limit_in_bytes"
        (tmp_path / "fs" / level / name).write_text(f"{limit}\n")
    assert memory.total_memory() == 1000


def test_a_system_without_sysconf_or_control_groups_has_its_own_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert memory.total_memory() == psutil.virtual_memory().total
