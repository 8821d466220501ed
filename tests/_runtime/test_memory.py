"""The memory that the guard counts on."""

import math
import os

import pytest

from forestall._base.memory import _memory


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"memory.max": 2000}, 2000),
        ("0::/jobs/7", {"jobs/7/memory.max": "max", "jobs/memory.max": 3000}, 3000),
        ("5:cpu:/\n4:memory:/docker/a", {"memory/memory.limit_in_bytes": 4000}, 4000),
        ("4:memory:/jobs/7", {"memory/jobs/7/memory.limit_in_bytes": 5000}, 5000),
        ("", {}, math.inf),
    ],
)
def test_limits_come_from_control_groups_and_none_is_guessed(
    groups, files, expected, tmp_path, monkeypatch
):
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.delattr("ctypes.windll", raising=False)
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert _memory(tmp_path) == expected
