"""The memory guard, on made-up trees of control groups."""

import os

import psutil
import pytest

from vecssa.execution.memory import cgroup_limits, memory_bytes

V1, NONE = "memory.limit_in_bytes", 9223372036854771712


@pytest.mark.parametrize(
    "groups, files, least",
    [
        ("0::/", {"memory.max": 500}, 500),
        ("0::/", {"memory.max": "max"}, None),
        ("0::/slurm/job/step", {"slurm/job/memory.max": 500, "slurm/job/step/memory.max": "max"}, 500),
        ("5:cpu:/other\n4:memory:/job\n0::/", {f"memory/{V1}": NONE, f"memory/job/{V1}": 500}, 500),
        ("4:memory:/docker/abc", {f"memory/{V1}": 500, f"memory/another/{V1}": 7}, 500),
        (None, {}, None),
    ],
    ids=["container", "no limit", "batch job", "version 1", "version 1 container", "not Linux"],
)
def test_the_tightest_limit_above_this_process_is_found(tmp_path, groups, files, least):
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert min(cgroup_limits(tmp_path), default=None) == least


def test_memory_is_known_without_sysconf_as_on_windows(monkeypatch):
    total = psutil.virtual_memory().total
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert 0 < memory_bytes.__wrapped__() <= total
