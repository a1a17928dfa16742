"""The search benchmark draws, resumes and reports as it says. Nothing here is timed."""

import importlib
import sys
from collections import Counter
from pathlib import Path

import pytest


@pytest.fixture
def search(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "experiments" / "benchmarks")
    return importlib.import_module("search")


@pytest.fixture
def run(search, monkeypatch, tmp_path, capsys):
    """Run the benchmark on programs of given speeds. Return their calls and its last row."""
    trial = importlib.import_module("harness").Trial
    (baseline := tmp_path / "python").touch()

    def run(*flags, this=1.0, other=3.0, version="1"):
        calls = []

        class Program:
            def __init__(self, python):
                self.name, self.seconds = ("other", other) if python == baseline else ("this", this)
                self.version = version if self.name == "this" else "0"

            def run(self, job):
                calls.append((self.name, job))
                seconds = min(self.seconds, job.cap)
                return trial(self.seconds <= job.cap, seconds, seconds, seconds, 200)

            def close(self):
                pass

        words = ["--shapes", "tri", "--classes", "small", "--runs", "2", "--baseline", baseline]
        words += ["--log", tmp_path / "log", *flags]
        monkeypatch.setattr(sys, "argv", ["search.py", *map(str, words)])
        monkeypatch.setattr(search, "Program", Program)
        monkeypatch.setattr(search, "pin_to_one_core", lambda: None)
        search.main()
        return calls, capsys.readouterr().out.splitlines()[-1].strip("| ").split(" | ")

    return run


@pytest.mark.parametrize("seed", range(3))
def test_the_draws_have_three_cases_a_cell_and_share_none(search, seed):
    for name, kind in search.CLASSES.items():
        for shape in search.SHAPES:
            tuning, reporting = (search.draw_cases(seed, d, name, shape) for d in search.DRAWS)
            assert len(tuning) == len(reporting) == 3 and len({*tuning, *reporting}) == 6
            assert all(case.equations in kind.equations for case in tuning + reporting)


def test_programs_take_turns_on_the_same_seeds_and_the_other_draw_has_fresh_ones(run):
    calls, total = run()
    assert [job for _, job in calls[::2]] == [job for _, job in calls[1::2]]
    assert Counter(name for name, _ in calls[::2]) == {"this": 3, "other": 3}
    assert total[-2:] == ["3.00", "3.00 to 3.00"]
    later, _ = run("--draw", "reporting")
    assert len({job.options["seed"] for _, job in calls + later}) == 12


def test_a_log_resumes_but_a_changed_program_runs_again(run):
    assert [len(run(*flags)[0]) for flags in ([], [], ["--runs", 3])] == [12, 0, 6]
    calls, total = run(version="2", this=2.0)
    assert [name for name, _ in calls] == ["this"] * 6 and total[-2] == "1.50"


@pytest.mark.parametrize(
    ("this", "other", "ratio"), [(1, 99, ">4.00"), (99, 1, "<0.25"), (99, 99, "~1.00")]
)
def test_a_run_at_the_cap_is_marked(run, this, other, ratio):
    _, total = run("--cap", 4, this=this, other=other)
    assert total[-2] == ratio and "6 of 6" in total


def test_the_baseline_is_spared_other_symmetries(run):
    calls, _ = run("--classes", "any")
    assert {(name, job.options["symmetry"]) for name, job in calls} == {("this", "any")}
