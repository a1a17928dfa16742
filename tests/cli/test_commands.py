import json
import signal
import subprocess
import sys

import pytest

import torchquad_sym as tqs
from torchquad_sym.cli.main import main


@pytest.fixture
def call(monkeypatch, capfd, tmp_path):
    """Run the command in this process, which spares importing torch again."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def call(arguments):
        monkeypatch.setattr(sys, "argv", ["torchquad-sym", *arguments.split()])
        with pytest.raises(SystemExit) as caught:
            main()
        return caught.value.code or 0, *capfd.readouterr()

    return call


@pytest.mark.parametrize(
    ("arguments", "code", "cause"),
    [
        ("find -s cube -q 2 -n 8", 2, "'cube'"),
        ("find -s tri -q -1 -n 3", 2, "not -1"),
        ("find -s tri -q 5 -n 44", 2, "43 and 45"),
        ("find -s tri -q 101 -n 3000", 2, "at most 100"),
        ("find -s tet -q 51 -n 3000", 2, "at most 50"),
        ("find -s tri -q 5 -n 10002", 2, "at most 10,000"),
        ("find -s tri -q 5", 2, "-n"),
        ("find -s tri -q 5 -n 7 -w 0", 2, "walltime"),
        ("find -s tri -q 5 -n 7 -w nan", 2, "walltime"),
        ("find -s tri -q 5 -n 7 --count 0", 2, "count"),
        ("find -s tri -q 5 -n 7 --devices cuda:99", 2, "cuda:99"),
        ("find -s tri -q 5 -n 7 --decomposition 1,2", 2, "3 counts"),
        ("find -s tri -q 5 -n 7 --decomposition 1,3,0", 2, "10 points, not 7"),
        ("find -s tri -q 5 --decomposition 2,2,0", 2, "at most 1"),
        ("find -s tri -q 5 -n 7 --rank-by condition", 2, "6 and 10"),
        ("find -s tri -q 5 -n 7 -p --allow-negative", 2, "contradict"),
        ("find -s tri -q 5 -n 7 -w 1000 -o nowhere/rule.txt", 2, "nowhere"),
        ("find -s tri -q 5 -n 7 -w 1000 --all --format pyfr", 2, "one rule"),
        ("find -s tri -q 5 -n 7 --store a -o a", 2, "destroy"),
        ("find -s tri -q 5 -n 7 --scheduler missing.json", 2, "missing.json"),
        ("find -s tet -q 10 -n 60", 1, "smallest count that it allows is 68"),
        ("find -s tri -q 7 -n 13 -w 0.3 --quiet", 1, "best residual"),
        ("minimize -s tri -q 5 --start missing.txt", 2, "missing.txt"),
        ("sweep -s tri -q 9-3 --store s", 2, "'9-3'"),
        ("status missing.sqlite", 2, "no store"),
        ("get -s tet -q 41", 2, "minimize -s tet -q 41"),
        ("get -s tri -q 5 -n 8", 2, "find -s tri -q 5 -n 8"),
    ],
)
def test_failures_have_one_clear_message(call, arguments, code, cause):
    status, out, err = call(arguments)
    assert (status, out) == (code, "") and cause in err and len(err.splitlines()) == 1


def test_find_prints_the_best_or_all(call):
    command = "find -s tet -q 6 -n 34 --count 3 --seed 1 --workers 1 -w 60"
    (_, best, progress), (_, everything, _) = call(command), call(command + " --all")
    assert everything.startswith(best) and everything.count("\n\n") == 2
    assert "\x1b" not in progress and "Rule 1" in progress


def test_a_rule_that_cannot_be_written_is_printed(call):
    status, out, err = call("minimize -s hex -q 5 -w 1e-9 --format compact")
    assert status == 2 and "as a table" in err and len(out.splitlines()) > 27


def test_a_store_through_the_commands(call):
    assert call("sweep -s tri -q 4-5 --store s.db --workers 1 -w 60")[0] == 0
    assert [line.split()[:4] for line in call("status s.db")[1].splitlines()[1:]] == [
        ["minimize", "tri", "4", "6"],
        ["minimize", "tri", "5", "7"],
    ]
    assert [r["npts"] for r in json.loads(call("verify s.db --best --json")[1])] == [6, 7]
    assert call("export s.db -o s.db")[0] == 2


def test_verify_exits_by_the_faults(call):
    call("get -s pyr -q 4 --convention basix -o rule.csv")
    status, out, _ = call("verify rule.csv")
    assert status == 0 and "in each collapsed coordinate" in out
    status, out, _ = call("verify rule.csv -q 5")
    assert status == 1 and "degree lower than claimed" in out


def test_verify_says_what_it_had_to_infer(call, tmp_path):
    (tmp_path / "rule.txt").write_text("0.25 0.25 0.25 0.25 1.0\n")
    status, out, _ = call("verify rule.txt -s tet")
    assert status == 0 and "read as" in out and "barycentric" in out
    call("get -s tet -q 1 -o plain.txt")
    assert "read as" not in call("verify plain.txt")[1]


def test_refine_writes_nothing_unless_it_converges(call, tmp_path):
    call("get -s tri -q 5 --digits 9 -o short.txt")
    assert (
        call("refine short.txt -q 6 -o long.txt")[0] == 1 and not (tmp_path / "long.txt").exists()
    )
    status, _, err = call("refine short.txt -o long.txt")
    assert status == 0 and "degree 5: nothing changed" in err and "family" not in err
    assert tqs.load("long.txt")[0].rows == tqs.get("tri", 5).rows


def test_exported_code_has_exact_weights_and_no_false_degree(call, tmp_path):
    (tmp_path / "centroid.txt").write_text("0.25 0.25 0.25 1\n")
    status, out, err = call("export centroid.txt -q 3 --convention basix --format c")
    assert status == 0 and "0.1666666666666666" in out
    assert "lower than claimed" in err and "tet_q1_n1" in out and "q3" not in out


def test_polish_plot_and_start(call, tmp_path):
    call("get -s tri -q 7 --format compact -o rule.txt")
    assert call("polish rule.txt --margin 0.02 -o far.json")[0] == 0
    assert tqs.verify(tqs.load("far.json")[0]).margin >= 0.02
    assert (
        call("plot far.json -o rule.svg")[0] == 0 and "<svg" in (tmp_path / "rule.svg").read_text()
    )
    assert call("minimize -s tri -q 6 --start rule.txt --target 12 --workers 1")[0] == 0


def test_tables(call):
    assert "1,4,1 12 12 kept" in " ".join(call("decompositions -s tri -n 19 -q 9")[1].split())
    assert call("list -s tri")[1].splitlines()[5].split() == ["tri", "5", "7", "7", "XG10"]


def test_commands_work_in_a_pipe(run):
    exported = run("export - --format csv --convention gmsh", run("get -s pri -q 5").stdout)
    (report,) = json.loads(run("verify - --json", exported.stdout).stdout)
    wanted = {"shape": "pri", "degree": 5, "npts": 16, "positive": True, "interior": True}
    assert report.items() >= (wanted | {"symmetric": True}).items()


@pytest.mark.parametrize(
    "arguments",
    ["--help", "find --help", "get -s tet -q 10", "verify -", "export - --digits 50", "list"],
)
def test_torch_is_not_imported(program, arguments):
    command = [program[0], "-X", "importtime", *program[1:], *arguments.split()]
    table = tqs.dumps(tqs.get("tri", 2))
    result = subprocess.run(command, input=table, capture_output=True, text=True, check=True)
    modules = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in modules and "torch" not in modules
