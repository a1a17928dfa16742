import io
import os
import pty
import re
import subprocess

import pytest
from rich.console import Console
from torchquad_sym.cli.dashboard import BLOCKS, Dashboard, sparkline

import torchquad_sym as tqs


def drawn(width, height):
    dashboard, rule = Dashboard(), tqs.get("tri", 10)
    leaders = tuple(((1, 2, k), 1000 * k, 1e-3, k) for k in range(8))
    rates = {f"cuda:{k} a-node-with-a-long-name:12345": 100.0 for k in range(40)}
    for second in range(60):
        event = f"[bold]event {second} " + "long " * 40
        dashboard.update(
            tqs.Progress("tri", 10, None, second, 90, 24, rule, 1, 0.1, 9, leaders, rates, event)
        )
    console = Console(file=io.StringIO(), width=width, height=height)
    console.print(dashboard)
    return console.file.getvalue().splitlines()


@pytest.mark.parametrize(("width", "height"), [(80, 24), (200, 60), (60, 15), (30, 6)])
def test_it_fits(width, height):
    lines = drawn(width, height)
    assert 5 <= len(lines) <= height and max(map(len, lines)) <= width


def test_it_shows_the_search():
    screen = "\n".join(drawn(80, 24))
    for part in ("0:59 used", "best 25 points", "lower estimate 24", "published 25", "1,2,3"):
        assert part in screen
    assert "cuda:0" in screen and "34 more" in screen and "[bold]event 59" in screen
    assert re.search(r"1,2,3 +25 +3,000 +1e-03 +3 ", screen)
    assert re.search(r"34 more +3,400 ", screen)


def test_the_sparkline_follows_the_values():
    assert sparkline([(0, 90), (2.5, 50), (4.5, 49)], 6, 6, BLOCKS) == "██▄▄▁▁"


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
