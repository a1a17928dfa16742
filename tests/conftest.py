"""Fixtures for the reference data that lives beside the checkout, where there is any."""

import importlib.util
import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the matrices are small, and threads only spin

SHARED = Path(__file__).resolve().parents[2] / "shared"


def imported(path):
    spec = importlib.util.spec_from_file_location(path.stem, path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture(scope="session")
def published():
    """The folder of the paper's rules."""
    if not (SHARED / "published").is_dir():
        pytest.skip("the paper's rules are not beside this checkout")
    return SHARED / "published"


@pytest.fixture(scope="session")
def referee():
    """An independent judge of rules, as a module."""
    if not (SHARED / "referee.py").is_file():
        pytest.skip("the independent referee is not beside this checkout")
    return imported(SHARED / "referee.py")


@pytest.fixture(scope="session")
def experiment():
    """Import a script of `experiments/` by its name."""
    scripts = {path.stem: path for path in Path(__file__).parents[1].glob("experiments/*/*.py")}
    return lambda name: imported(scripts[name])


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not pytest.importorskip("torch").cuda.is_available():
        pytest.skip("needs a GPU")


@pytest.fixture(params=["tri", "quad", "tet", "pri", "pyr", "hex"])
def shape(request):
    return request.param


@pytest.fixture(scope="session")
def rule_with():
    """A rule with one group and no more, made without a search. It has orbits of many types."""
    import numpy as np

    import torchquad_sym as tqs
    from torchquad_sym.rules.groups import with_group

    @cache
    def rule_with(shape, symmetry, conjugate=0, degree=3, digits=30):
        cell, base = with_group(shape, symmetry, conjugate), tqs.get(shape, degree + 2)
        blends = np.random.default_rng(1).dirichlet(np.full(len(cell.vertices), 2), 2)
        spare = np.concatenate(cell.images(blends @ np.array(cell.vertices)))
        light = np.full(len(spare), 0.01 * float(cell.volume) / len(spare))
        rough = tqs.Rule(shape, np.vstack([base.points, spare]), [*0.99 * base.weights, *light])
        return tqs.refine(rough, digits, degree=degree, symmetry=symmetry)

    return rule_with


@pytest.fixture(scope="session")
def program():
    """The start of a command line that runs torchquad-sym."""
    return [sys.executable, "-m", "torchquad_sym.cli"]


@pytest.fixture(scope="session")
def run(program):
    """Run the command in a process of its own."""

    def run(arguments, stdin=None, **options):
        words = arguments.split() if isinstance(arguments, str) else list(map(str, arguments))
        return subprocess.run(
            [*program, *words], input=stdin, capture_output=True, text=True, timeout=120, **options
        )

    return run
