"""The files that set a machine up: the pin on torch, and the manual's Slurm script."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
needs_bash = pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")


@pytest.mark.parametrize(("python", "pinned"), [("3.11", True), ("3.14", True), ("3.15", False)])
def test_torch_is_pinned_only_where_that_version_has_wheels(python, pinned):
    (line,) = re.findall(r"^torch.*", (ROOT / "constraints.txt").read_text(), re.M)
    assert Requirement(line).marker.evaluate({"python_version": python}) == pinned


def run_job(folder, **programs):
    """Run the Slurm script, with these lines of shell in place of the programs that it calls."""
    page = (ROOT / "docs" / "devices.md").read_text("utf-8")
    (script,) = re.findall(r"^```bash\n(#!/bin/bash\n#SBATCH.*?)^```", page, re.S | re.M)
    for name, body in programs.items():
        path = folder / name.replace("_", "-")
        path.write_text(f"#!/bin/sh\n{body}\n")
        path.chmod(0o755)
    environment = os.environ | {"PATH": f"{folder}:{os.environ['PATH']}", "SLURM_JOB_ID": "7"}
    options = {"cwd": folder, "env": environment, "timeout": 60}
    return subprocess.run(["bash", "-c", script], capture_output=True, text=True, **options)


@needs_bash
def test_the_slurm_script_gives_up_on_a_scheduler_that_fails(tmp_path):
    result = run_job(tmp_path, dask="exit 1", srun="echo workers", torchquad_sym="echo search")
    assert (result.returncode, result.stdout) == (1, "") and "did not start" in result.stderr


@needs_bash
def test_the_slurm_script_stops_the_scheduler_when_no_worker_is_left(tmp_path):
    scheduler = 'echo "$@"; echo {} > scheduler-7.json; exec sleep 100'
    result = run_job(tmp_path, dask=scheduler, srun='echo "$@"', torchquad_sym='echo "$@"')
    for part in ("scheduler --port 0", "--memory-limit 0", "--scheduler scheduler-7.json"):
        assert part in result.stdout
