import pytest

from jaxgb.runtime import memory

JOB, STEP = "slurm/uid_7/job_42", "slurm/uid_7/job_42/step_0/task_0"


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        (f"0::/{STEP}", {f"{JOB}/memory.max": 5000, f"{STEP}/memory.max": "max"}),
        (f"0::/{STEP}", {f"{JOB}/memory.max": 9000, f"{STEP}/memory.max": 5000}),
        (
            f"5:cpu,cpuacct:/\n4:memory:/{STEP}\n0::/",
            {
                "memory/memory.limit_in_bytes": 2**63 - 4096,
                f"memory/{JOB}/memory.limit_in_bytes": 5000,
            },
        ),
        # A container sees its own cgroup at the root, whatever the host calls it.
        ("4:memory:/docker/3f2a", {"memory/memory.limit_in_bytes": 5000}),
        ("0::/", {"memory.max": 5000}),
    ],
)
def test_the_tightest_cgroup_above_the_process_limits_it(membership, limits, tmp_path, monkeypatch):
    for name, text in {"membership": membership, **limits}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.host_memory() == 5000
