"""Cores and free memory, on made-up cgroup trees."""

import os
import types

import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ppl
from ppl.runtime import resources

GB = 10**9
UNLIMITED_V1 = 9223372036854771712


@pytest.fixture(autouse=True)
def large_machine(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: types.SimpleNamespace(available=500 * GB))
    for name in resources.SLURM_CORES:
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Takes the process's cgroup file, each mount as (root, folder, kind and options), and the groups' files."""

    def make(groups, mounts, files):
        lines = ["22 1 8:1 / / rw,relatime shared:1 - ext4 /dev/sda1 rw"]
        for root, folder, kind in mounts:
            point = str(tmp_path / folder).replace("\\", "\\134").replace(" ", "\\040")
            lines.append(f"30 22 0:26 {root} {point} rw,nosuid shared:4 - {kind}")
        for name, content in (files | {"self/cgroup": groups, "self/mountinfo": "\n".join(lines)}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n", encoding="utf-8")
        monkeypatch.setattr(resources, "PROCESS", tmp_path / "self")

    return make


V2 = [("/", "c groups", "cgroup2 cgroup2 rw,nsdelegate")]


def v1(root):
    kinds = ("cpuset", "cpu,cpuacct", "memory")
    return [(root, kind, f"cgroup cgroup rw,{kind}") for kind in kinds] + V2


def test_the_tightest_quota_among_the_ancestors_counts(machine):
    quotas = {
        "pod": "250000 100000",
        "pod/box": "800000 100000",
        "pod/box/job": "max 100000",
        "other": "1 100",
    }
    machine("0::/pod/box/job", V2, {f"c groups/{name}/cpu.max": quota for name, quota in quotas.items()})
    assert (resources.cpu_limit(), resources.available_cores()) == (2.5, 3)


@pytest.mark.parametrize(("root", "folder"), [("/", "docker/1f/"), ("/docker/1f", "")])
def test_a_version_1_quota_is_found_from_the_host_and_from_a_container(machine, root, folder):
    files = {
        f"cpu,cpuacct/{folder}cpu.cfs_quota_us": 20000,
        f"cpu,cpuacct/{folder}cpu.cfs_period_us": 50000,
        f"cpu,cpuacct/{folder}inner/cpu.cfs_quota_us": -1,
        f"cpu,cpuacct/{folder}inner/cpu.cfs_period_us": 100000,
    }
    machine("5:cpuset:/elsewhere\n4:cpu,cpuacct:/docker/1f/inner\n0::/", v1(root), files)
    assert (resources.cpu_limit(), resources.available_cores()) == (0.4, 1)


@pytest.mark.parametrize("group", ["/", "/../../outside"])
def test_a_namespace_shows_its_limit_at_the_top(machine, group):
    machine(f"0::{group}", V2, {"c groups/cpu.max": "200000 100000", "c groups/memory.max": GB})
    assert (resources.available_cores(), resources.available_bytes()) == (2, GB)


@pytest.mark.parametrize(
    ("task", "node", "cores"), [("4", "16", 4), ("", "16", 16), ("128", "", 64), ("0", "2(x3)", 64)]
)
def test_slurm_and_the_affinity_limit_the_cores(machine, monkeypatch, task, node, cores):
    machine("0::/", V2, {})
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", task)
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", node)
    assert resources.available_cores() == cores


@pytest.mark.parametrize(("methods", "cores"), [({}, 6), ({"cpu_affinity": lambda: [0, 3]}, 2)])
def test_macos_and_windows_need_no_cgroups(methods, cores, tmp_path, monkeypatch):
    monkeypatch.setattr(psutil, "Process", lambda: types.SimpleNamespace(**methods))
    monkeypatch.setattr(resources, "PROCESS", tmp_path / "absent")
    monkeypatch.delattr(os, "sched_getaffinity")
    monkeypatch.setattr(os, "cpu_count", lambda: 6)
    assert (resources.available_cores(), resources.available_bytes()) == (cores, 500 * GB)


def test_free_memory_is_that_of_the_fullest_ancestor_with_its_page_cache(machine):
    files = {
        "slurm/memory.max": 16 * GB,
        "slurm/memory.current": 16 * GB,
        "slurm/memory.stat": f"anon {9 * GB}\nfile {7 * GB}\nshmem {4 * GB}\nactive_file {GB}\ninactive_file {2 * GB}",
        "slurm/job/memory.max": 8 * GB,
        "slurm/job/memory.current": GB,
        "slurm/job/step/memory.max": "max",
        "slurm/job/step/memory.current": GB,
    }
    machine("0::/slurm/job/step", V2, {f"c groups/{name}": content for name, content in files.items()})
    assert resources.available_bytes() == 3 * GB


@pytest.mark.parametrize(("own", "inherited"), [(4 * GB, 4 * GB), (UNLIMITED_V1, 4 * GB)])
def test_a_version_1_memory_limit_may_come_from_a_hidden_ancestor(machine, own, inherited):
    files = {
        "memory/memory.limit_in_bytes": own,
        "memory/memory.usage_in_bytes": 3 * GB,
        "memory/memory.stat": f"inactive_file 5\nhierarchical_memory_limit {inherited}\ntotal_inactive_file {GB}",
    }
    machine("7:memory:/docker/1f\n0::/", v1("/docker/1f"), files)
    assert resources.available_bytes() == 2 * GB


def test_a_run_too_large_for_its_job_is_refused(machine):
    files = {"c groups/job/memory.max": GB, "c groups/job/memory.current": 0.9 * GB // 1}
    machine("0::/job/step", V2, {name: int(count) for name, count in files.items()})
    with pytest.raises(ppl.InferenceError, match=r"needs about \d+ MB, and 100 MB are free"):
        ppl.infer("local_level", [1.0] * 1000, draws=5000)


@given(st.lists(st.text("0123456789 -max\n.e²", max_size=12), min_size=4, max_size=4))
def test_whatever_the_files_hold_the_answers_are_usable(machine, contents):
    names = ("cpu.max", "memory.max", "memory.current", "memory.stat")
    machine("0::/", V2, {f"c groups/{name}": text for name, text in zip(names, contents, strict=True)})
    resources._tightest_cpu_quota.cache_clear()
    assert 1 <= resources.available_cores() <= 64 and 0 <= resources.available_bytes() <= 500 * GB
