"""The compiled programs of docs/recipes.md. tests/test_docs.py runs the rest of that page."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

PAGE = (Path(__file__).parents[3] / "docs" / "recipes.md").read_text("utf-8")


@pytest.mark.parametrize(("title", "name"), [("C and C++", "main.c"), ("Fortran", "main.f90")])
def test_the_program_chooses_its_rule_at_run_time(tmp_path, run, title, name):
    section = PAGE.split(f"\n## {title}")[1].split("\n## ")[0]
    export, source, build = re.findall(r"^```\w+\n(.*?)^```", section, re.S | re.M)
    if not shutil.which(compiler := build.split()[0]):
        pytest.skip(f"{compiler} is not installed")
    assert run(export.removeprefix("torchquad-sym"), cwd=tmp_path).returncode == 0
    (tmp_path / name).write_text(source)
    options = {"shell": True, "cwd": tmp_path, "capture_output": True, "text": True}
    npts, integral = subprocess.run(build, check=True, **options).stdout.split()
    assert int(npts) == 24 and float(integral) == pytest.approx(1 / 720, abs=1e-15)
    past = subprocess.run(build.split("&&")[1].replace("6", "13"), **options)
    assert past.returncode and "No rule" in past.stderr
