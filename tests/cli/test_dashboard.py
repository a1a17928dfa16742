import io
import os
import pty
import re
import subprocess
from dataclasses import replace

import pytest
from rich.console import Console

import torchquad_sym as tqs
from torchquad_sym.cli.dashboard import BLOCKS, Dashboard, sparkline
from torchquad_sym.cli.sweep_grid import SweepDashboard

GROUPS = {f"D2h-{k}": 200 - k if k else None for k in range(33)}


def drawn(width, height, **changes):
    dashboard, rule = Dashboard(), tqs.get("tri", 10)
    leaders = tuple(((1, 2, k), 1000 * k, 1e-3, k) for k in range(8))
    rates = {f"cuda:{k} a-node-with-a-long-name:12345": 100.0 for k in range(8)}
    rates |= {f"cpu a-node:{k}": 10.0 for k in range(92)}
    for second in range(60):
        event = f"[bold]event {second} " + "long " * 40
        best = tqs.get("tri", 12) if second < 17 else rule
        state = (None, second, 90, 24, best, 1, 0.1, 9, leaders, rates, event)
        dashboard.update(replace(tqs.Progress("tri", 10, *state), **changes))
    console = Console(file=io.StringIO(), width=width, height=height)
    console.print(dashboard)
    return console.file.getvalue().splitlines()


@pytest.mark.parametrize(("width", "height"), [(80, 24), (200, 60), (60, 15), (30, 6)])
@pytest.mark.parametrize("groups", [{}, GROUPS])
def test_it_fits(width, height, groups):
    lines = drawn(width, height, groups=groups)
    assert 5 <= len(lines) <= height and max(map(len, lines)) <= width


def test_it_shows_the_search():
    screen = "\n".join(drawn(80, 24))
    for part in ("0:59 used", "best 25 points", "lower estimate 24", "published 25", "1,2,3"):
        assert part in screen
    assert "catalogue 25" in screen and "beats" not in screen and "[bold]event 59" in screen
    assert "no gain for 0:42" in screen and re.search(r"33 █+ 25 ▁+ 25 in 0:59", screen)
    assert re.search(r"1,2,3 +25 +3,000 +1e-03 +3 ", screen)
    assert re.search(r"residual +solved", screen)  # starts that converged, not distinct rules
    assert re.search(r"8 cuda +800 ", screen) and re.search(r"92 cpu +920 ", screen)


def test_a_few_workers_have_a_row_each():
    assert "cuda:1 node:7" in "".join(drawn(80, 24, rates={"cpu node:6": 1, "cuda:1 node:7": 2}))


def test_it_shows_the_best_symmetry_groups_beside_all_else():
    screen = "\n".join(drawn(80, 24, groups=GROUPS, symmetry="any"))
    assert "degree 10, symmetry any" in screen and "92 cpu" in screen and "event 59" in screen
    assert re.search("groups +D2h-32: 168, D2h-31: 169, .* D2h-28: 172 ", screen)
    assert "groups" not in "".join(drawn(80, 24))


def test_only_a_rule_of_the_same_kind_beats_the_known_counts():
    smaller = tqs.get("tri", 9)
    assert "19 points, beats catalogue and published" in "".join(drawn(80, 24, best=smaller))
    negative = tqs.Rule("tri", smaller.points, -smaller.weights)
    outside = tqs.Rule("tri", 2 * smaller.points, smaller.weights)
    for changes in ({"best": negative}, {"best": outside}, {"best": smaller, "design": "pins"}):
        assert "beats" not in "".join(drawn(80, 24, **changes))


def drawn_sweep(width, height, shapes=("tri", "quad", "tet", "pri", "pyr", "hex"), now=19):
    counts = {(shape, q): None for shape in shapes for q in range(1, 21)}
    counts |= {("tri", 9): 18, ("tri", 10): 25, ("tri", 20): 82}
    rule, dashboard = tqs.get("tri", 10), SweepDashboard()
    state = (now, None, 75, 600, 24, rule, 1, 0.1, 9, (), {"cpu": 1200.0}, "25 points", rule)
    dashboard.update(tqs.Progress("tri", *state, sweep=counts))
    console = Console(file=io.StringIO(), width=width, height=height)
    console.print(dashboard)
    return console.file.getvalue()


@pytest.mark.parametrize(("width", "height"), [(80, 24), (200, 60), (60, 15), (30, 9), (30, 6)])
def test_a_sweep_fits(width, height):
    lines = drawn_sweep(width, height).splitlines()
    assert 5 <= len(lines) <= height and max(map(len, lines)) <= width


def test_a_sweep_shows_our_counts_beside_the_published_ones():
    screen = drawn_sweep(80, 24)
    for part in ("1:15 used, 8:4", "3 of 120 rules", "1 below, 1 equal, 1 above", "1,200"):
        assert part in screen
    assert re.search(r"q +tri +quad +tet +pri +pyr +hex", screen)
    assert "catalogue 73" in screen and "no gain for 0:00" in screen
    assert re.search(r" 9 +18\*/19 ", screen) and re.search(r"10 +25/25 ", screen)
    assert re.search(r"19 +>-/73 ", screen) and re.search(r"20 +82/79 ", screen)
    assert re.search(r" 1 +>-/1 ", drawn_sweep(80, 24, now=1))  # the grid follows the search


def test_few_cells_leave_room_for_degrees_side_by_side():
    assert re.search(r" 5 +-/7 +20 +82/79", drawn_sweep(80, 24, ["tri"]))


def test_a_sweep_that_runs_out_of_time_says_what_it_wrote(run, tmp_path):
    store, output = tmp_path / "run.sqlite", tmp_path / "rules.json"
    tqs.sweep("tri", [1, 2], store=store)
    result = run(f"sweep -s all -q 1-2 -w 1e-9s --workers 1 --store {store} -o {output}")
    assert result.returncode == 1 and len(tqs.load(output)) == 2
    assert "Time ran out before quad 1" in result.stderr and "2 of the 12" in result.stderr
    assert f"Wrote 2 rules to {output}" in result.stderr and re.search(r"2 +3/3", result.stderr)
    assert "Error" not in result.stderr and "To go on, run:" in result.stderr


def test_the_sparkline_follows_the_values():
    assert sparkline([(0, 90), (2.5, 50), (4.5, 49)], 6, 6, BLOCKS) == "██▄▄▁▁"
    assert sparkline([(0, 90), (2.5, 50), (9.5, 49)], 12, 12, BLOCKS) == "██ 50 ▄▄▄▁▁▁"


def test_a_terminal_gets_the_dashboard_without_colour_on_request(program):
    ours, theirs = pty.openpty()
    arguments = ["minimize", "-s", "tri", "-q", "7", "-w", "0.6", "--workers", "1"]
    environment = os.environ | {"NO_COLOR": "1", "TERM": "xterm-256color"}
    process = subprocess.Popen(
        [*program, *arguments], stdout=subprocess.PIPE, stderr=theirs, env=environment
    )
    os.close(theirs)
    screen = b""
    with open(ours, "rb", buffering=0) as terminal, pytest.raises(OSError):  # the other end closes
        while chunk := terminal.read(65536):
            screen += chunk
    assert tqs.verify(tqs.load(io.BytesIO(process.communicate()[0]))[0], 7)
    assert b"decompositions" in screen and not re.search(rb"\x1b\[[0-9;]*3[0-8][;m]", screen)
