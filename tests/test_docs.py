"""The manual's examples. `sh` and `python` blocks are run; `bash` blocks would take too long, or
need a cluster, so only their commands' options are checked."""

import doctest
import importlib
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer

import torchquad_sym as tqs
from torchquad_sym.cli.main import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SOURCES = sorted((ROOT / "torchquad_sym").rglob("*.py"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def having(language):
    pages = [page for page in PAGES if blocks(page, language)]
    assert pages
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def shell(script, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = ["bash", "-e", "-o", "pipefail", "-c", script]
    options = {"cwd": folder, "env": {**os.environ, "PATH": path}, "timeout": 200}
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


@having("sh")
def test_shell_examples_run(page, tmp_path):
    assert shell("".join(blocks(page, "sh")), tmp_path) or list(tmp_path.iterdir())


@having("console")
def test_shown_output_is_what_is_printed(page, tmp_path):
    for block in blocks(page, "console"):
        for command, shown in re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", block, re.M):
            assert shell(command, tmp_path) == shown


@having("python")
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("".join(blocks(page, "python")), names)
    assert names["tqs"] is tqs


@having("bash")
def test_long_examples_use_real_options(page):
    commands = typer.main.get_command(app).commands
    for line in "".join(blocks(page, "bash")).splitlines():
        program, *words = shlex.split(line.removesuffix("\\"), comments=True) or [""]
        if program == "torchquad-sym":
            assert commands[words[0]].make_context(words[0], words[1:]).params
        elif program == "python":
            assert (ROOT / words[0]).is_file()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.is_file(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [title.lower().replace(" ", "-") for title in titles], anchor


def test_every_public_name_is_in_the_manual():
    text = (ROOT / "docs" / "python.md").read_text("utf-8")
    assert [name for name in tqs.__all__ if f"`{name}" not in text] == ["__version__"]


@pytest.mark.parametrize(
    "source", [s for s in SOURCES if ">>> " in s.read_text("utf-8")], ids=lambda s: s.name
)
def test_docstring_examples_run(source):
    module = importlib.import_module(".".join(source.relative_to(ROOT).with_suffix("").parts))
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed


def test_imports_follow_the_architecture_page():
    floors = re.findall(r"^\| `(\w+)`", (ROOT / "docs/architecture.md").read_text("utf-8"), re.M)
    for source in SOURCES:
        if (floor := source.relative_to(ROOT).parts[1]) != source.name:
            used = re.findall(r"from torchquad_sym\.(\w+)", source.read_text("utf-8"))
            assert not set(used) & set(floors[floors.index(floor) + 1 :]), source
