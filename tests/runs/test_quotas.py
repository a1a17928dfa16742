"""The limits of cgroups, in trees of files like the kernel's, and of open files."""

import os

import pytest
import torch

from torchquad_sym.runs import devices, executors, quotas, worker

GB = 2**30
V1 = "4:memory:/job/step\n3:cpu,cpuacct:/job/step\n2:cpuset:/other\n0::/\n"
V2 = "0::/job/step\n"


@pytest.fixture
def cgroups(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(128), raising=False)
    monkeypatch.setattr(devices, "gpu_count", lambda: 0)
    monkeypatch.setattr(quotas, "MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(quotas, "CGROUPS", tmp_path)

    def make(memberships, files):
        for name, text in (files | {"cgroup": memberships}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return make


def v1_quota(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": 100000}


@pytest.mark.parametrize(
    ("memberships", "files", "workers"),
    [
        ("", {}, 128),
        (V2, {"job/step/cpu.max": "max 100000", "job/step/memory.max": "max"}, 128),
        (V2, {"job/step/cpu.max": "800000 100000", "job/cpu.max": "200000 50000"}, 4),
        ("0::/", {"cpu.max": "50000 100000"}, 1),
        (V2, {"job/memory.max": 6 * GB, "elsewhere/memory.max": GB}, 9),
        (V2, {"job/step/memory.max": "max", "job/step/memory.high": 3 * GB}, 4),
        (V2, {"memory.max": GB // 2}, 1),
        (V1, v1_quota("cpu/job", -1) | {"memory/memory.limit_in_bytes": 2**63 - 4096}, 128),
        (V1, v1_quota("cpu/job/step", 250000) | v1_quota("cpu/other", 100000), 3),
        (V1, v1_quota("cpu", 400000), 4),  # a container, which sees its cgroup as the root
        (V1, {"memory/job/memory.limit_in_bytes": 6 * GB}, 9),
    ],
)
def test_a_cgroup_limits_the_workers(cgroups, memberships, files, workers):
    cgroups(memberships, files)
    assert devices.all_devices() == devices.choose_devices("cpu", None) == ["cpu"] * workers


def test_batches_fit_a_memory_limit(cgroups):
    cgroups(V2, {"job/memory.max": 6 * GB})
    assert 9 * worker.MemoryBudget(torch.device("cpu")).bytes < 3 * GB


def test_the_soft_limit_on_open_files_rises_for_many_workers(monkeypatch):
    resource = pytest.importorskip("resource")
    limits = [1024, 4000]
    monkeypatch.setattr(resource, "getrlimit", lambda _: tuple(limits))
    monkeypatch.setattr(resource, "setrlimit", lambda _, new: limits.__setitem__(slice(2), new))
    monkeypatch.setattr(executors, "_Slot", lambda *_: None)
    for workers, soft in ((2, 1024), (200, 3456), (1000, 4000)):
        executors.LocalWorkers(["cpu"] * workers)._launch()
        assert limits == [soft, 4000]
