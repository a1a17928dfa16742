import os
import stat
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pytest

from torchquad_sym import ConvergenceError, InputError, Rule, dumps, load, refine, save, verify
from torchquad_sym.formats.names import CONVENTIONS, FORMATS
from torchquad_sym.formats.writing.saving import Writer
from torchquad_sym.formats.writing.suffixes import format_for
from torchquad_sym.rules.rule import relabel


@pytest.mark.parametrize("convention", ["paper", "basix", "dealii", "gmsh"])
@pytest.mark.parametrize("format", ["table", "csv", "json", "npz"])
def test_data_reads_back_exactly(loads, rules, product, format, convention):
    odd = Rule("pyr", [["1e-30", "-7", "0.125"]], ["-3e-12"])
    written = [*rules.values(), product("pyr", 3), Rule("quad", [[0, 0]], [4], degree=1), odd]
    back = loads(Writer(None, format, convention).render(written))
    assert back == written
    assert [rule.digits for rule in back] == [rule.digits for rule in written]


def test_compact_reads_back_to_rounding(loads, rule):
    [back] = loads(dumps(rule, "compact"))
    assert (back.shape, back.degree, back.digits) == (rule.shape, rule.degree, 38)
    assert np.abs(np.array(back.rows) - np.array(rule.rows)).max() < Decimal("1e-36")
    assert verify(back)


def test_compact_refuses_what_would_not_read_back(rules, product):
    tri = rules["tri"]
    for rule, message in [
        (product("tet", 5), "do not settle"),
        (relabel(tri, degree=None), "needs the rule's degree"),
        (Rule("tri", tri.points, 2 * tri.weights, degree=5), "other weights"),
        (Rule("tri", tri.points[:-1], tri.weights[:-1], degree=5), "symmetric rules only"),
    ]:
        with pytest.raises(InputError, match=message):
            dumps(rule, "compact")


@pytest.mark.parametrize(
    ("names", "volumes", "apex"),
    [
        ("paper pyfr modepy", (2, 4, 4 / 3, 4, 8 / 3, 8), (0, 0, -1 / 2)),
        ("basix dune mfem scikit-fem", (1 / 2, 1, 1 / 6, 1 / 2, 1 / 3, 1), (3 / 8, 3 / 8, 1 / 4)),
        ("dealii deal.II", (1 / 2, 1, 1 / 6, 1 / 2, 4 / 3, 1), (0, 0, 1 / 4)),
        ("gmsh libmesh", (1 / 2, 4, 1 / 6, 1, 4 / 3, 8), (0, 0, 1 / 4)),
    ],
)
def test_conventions(rules, names, volumes, apex):
    for name in names.split():
        tables = {s: np.loadtxt(dumps(r, convention=name).splitlines()) for s, r in rules.items()}
        assert [table[:, -1].sum() for table in tables.values()] == pytest.approx(volumes)
        pyramid = tables["pyr"]
        assert np.average(pyramid[:, :3], 0, pyramid[:, 3]) == pytest.approx(apex)
        assert name in CONVENTIONS or name == "deal.II"


def test_referee_accepts_the_table(referee, rule):
    parsed = referee.parse(dumps([rule, rule]))
    assert [referee.faults(rule.shape, rule.degree, each, 36) for each in parsed] == [[], []]


@pytest.mark.parametrize("convention", ["paper", "basix"])
def test_more_digits_are_refined_and_not_padded(loads, rules, convention):
    [short] = loads(dumps(rules["tri"], digits=10))
    [long] = loads(dumps(short, digits=60, convention=convention))
    assert (short.digits, long.digits) == (10, 60)
    error = np.array(long.rows) - np.array(refine(rules["tri"], 80).rows)
    assert np.abs(error).max() < Decimal("3e-60")
    with pytest.raises(ConvergenceError):
        dumps(relabel(short, degree=9), digits=60)


@pytest.mark.parametrize("format", FORMATS)
def test_bytes_depend_on_the_rule_alone(rules, format, monkeypatch):
    first = Writer(None, format).render(rules["tri"])
    monkeypatch.setattr("time.time", lambda: 1e9)
    assert Writer(None, format).render(rules["tri"]) == first


def test_format_for():
    names = ["a.JSON", "a.h", "a.f90", "a.py", "a.npz", "a.csv", "a.dat", "a-n3-d2-sp.txt"]
    formats = ["json", "c", "fortran", "python", "npz", "csv", "table", "pyfr"]
    assert list(map(format_for, names)) == formats


def test_a_name_gets_what_it_promises_or_is_refused(tmp_path, rules):
    names = ["a.hxx", "a.hh", "a.c", "a.cu", "a.f95", "a.jl"]
    assert list(map(format_for, names)) == ["c", "c", "c-source", "c-source", "fortran95", "julia"]
    for name, advice in [("a.npy", r"\.npz"), ("a.PNG", "plot"), ("a.f", "free form")]:
        with pytest.raises(InputError, match=advice):
            save(rules["tri"], tmp_path / name)
    assert not list(tmp_path.iterdir())
    save(rules["tri"], tmp_path / "a.npy", format="table")
    assert load(tmp_path / "a.npy") == [rules["tri"]]


@pytest.mark.parametrize(
    ("format", "type"), [("c", "half"), ("table", "quad"), ("python", "float")]
)
def test_types_are_for_compiled_code(rules, format, type):
    with pytest.raises(InputError, match=type):
        dumps(rules["tri"], format, type=type)


def test_save_keeps_links_and_modes(tmp_path, rules):
    target, link, plain = tmp_path / "rule.txt", tmp_path / "link.txt", tmp_path / "plain"
    save(rules["tri"], target)
    plain.touch()
    assert target.stat().st_mode == plain.stat().st_mode
    target.chmod(0o640)
    link.symlink_to(target)
    save(rules["hex"], link)
    assert link.is_symlink() and load(target) == [rules["hex"]]
    assert stat.S_IMODE(target.stat().st_mode) == 0o640


def test_failed_save_leaves_the_old_file(tmp_path, rules, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "rule.txt"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space"):
        save(rules["tri"], path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_pipes_are_written_to_and_not_replaced(tmp_path, rules):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        save(rules["tri"], pipe)
        assert load(reader) == [rules["tri"]] and pipe.is_fifo()


def test_standard_output_is_appended_to_with_no_heavy_import(tmp_path):
    script = (
        "import sys, torchquad_sym as tqs; tqs.load; tqs.plot\n"
        "tqs.save(tqs.Rule('quad', [[0, 0]], [4]), '/dev/stdout', format='pyfr')\n"
        "assert not {'torch', 'mpmath', 'matplotlib'} & set(sys.modules)"
    )
    log = tmp_path / "log"
    log.write_text("before\n")
    with open(log, "a") as output:
        subprocess.run([sys.executable, "-c", script], stdout=output, check=True)
    assert log.read_text().split() == ["before", "0", "0", "4"]


def test_pyfr_folders(tmp_path, rules):
    negative = Rule("tri", [[0, 0]], [-1], degree=0)
    with pytest.warns(UserWarning, match="Rule 3 of 3.*no degree"):
        save([rules["tri"], rules["tri"], negative], tmp_path, format="pyfr")
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "torchquad-sym-2-n7-d5-sp.txt",
        "torchquad-sym-n1.txt",
        "torchquad-sym-n7-d5-sp.txt",
    ]
    save(rules.values(), f"{tmp_path}/all/", format="pyfr")
    assert {p.parent.name: load(p)[0] for p in tmp_path.glob("all/*/*")} == rules
    with pytest.raises(InputError, match="one rule"):
        dumps(rules.values(), "pyfr")


@pytest.mark.parametrize(
    ("name", "format", "convention", "digits", "message"),
    [
        ("missing/a.txt", "table", "paper", None, "No such file"),
        ("missing/deeper/", "pyfr", "paper", None, "No such file"),
        ("", "table", "paper", None, "is a folder"),
        ("a", "xml", "paper", None, "Unknown format"),
        ("a", "table", "abaqus", None, "Unknown convention"),
        ("a", "table", "paper", 0, "at least 1"),
        ("a", "table", "paper", 2001, "at most"),
        ("a", "compact", "basix", None, "paper's cells"),
        ("a", "pyfr", "gmsh", None, "paper's cells"),
    ],
)
def test_check_output(tmp_path, name, format, convention, digits, message):
    Writer(tmp_path / "fine.txt", "table", "paper", None)
    with pytest.raises(InputError, match=message):
        Writer(f"{tmp_path}/{name}", format, convention, digits)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("value", [[], "tri", None, [1]])
def test_only_rules_are_written(value):
    with pytest.raises(InputError, match=r"[Rr]ule"):
        dumps(value)
