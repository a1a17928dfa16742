"""Standard streams that fail, and the spinner."""

import os
import select
import subprocess
import sys
import threading
from contextlib import contextmanager

import pytest

import torchquad_sym as tqs
from torchquad_sym.cli import terminal

pty = pytest.importorskip("pty")
needs_full = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")


def started(program, arguments, **streams):
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
    return subprocess.run([*program, *arguments.split()], text=True, timeout=120, **streams)


@needs_full
@pytest.mark.parametrize("arguments", ["get -s tri -q 4", "list", "--help", "--version"])
def test_a_full_disk_is_an_error_without_a_traceback(program, arguments):
    with open("/dev/full", "w") as full:
        result = started(program, arguments, stdout=full)
    assert result.returncode == 2
    assert result.stderr == "Error: Cannot write to standard output: No space left on device.\n"


@needs_full
def test_a_search_that_cannot_print_gives_its_rule_on_standard_error(program):
    with open("/dev/full", "w") as full:
        result = started(program, "minimize -s tri -q 4 --workers 1 --quiet", stdout=full)
    assert result.returncode == 2 and "npts=6" in result.stderr and "No space" in result.stderr


@needs_full
def test_a_full_log_stops_nothing(program):
    with open("/dev/full", "w") as full:
        result = started(program, "decompositions -s tri -q 5 -n 7", stderr=full)
    assert result.returncode == 0 and "1,2,0" in result.stdout


@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        ("list", 0),
        ("get -s tri -q 4", 0),
        ("get -s tri -q 4 -o /dev/stdout", 0),
        ("verify -q 5", 1),
    ],
)
def test_a_reader_that_leaves_does_not_change_the_exit_code(program, tmp_path, arguments, code):
    if code:
        tqs.save(tqs.get("tri", 4), tmp_path / "rule.json")
        arguments += f" {tmp_path / 'rule.json'}"
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe:
        result = started(program, arguments, stdout=pipe)
    assert (result.returncode, result.stderr) == (code, "")


class Screen:
    """A terminal for standard output and standard error."""

    def __init__(self):
        self.ours, self.theirs = pty.openpty()
        self.received = ""

    def read(self, timeout):
        """Whether anything came."""
        if ready := select.select([self.ours], [], [], timeout)[0]:
            self.received += os.read(self.ours, 65536).decode()
        return bool(ready)

    def await_spinner(self):
        while "working" not in self.lines[-1]:
            assert self.read(30)

    def stays_still(self):
        fell_silent = any(not self.read(0.1) for _ in range(100))
        return fell_silent and "working" not in self.lines[-1]

    @property
    def lines(self):
        """What a user sees, once carriage returns have done their work."""
        lines = []
        for raw in self.received.split("\n"):
            line = ""
            for piece in raw.split("\r"):
                line = piece + line[len(piece) :]
            lines.append(line.rstrip())
        return lines


@pytest.fixture
def command(monkeypatch):
    """A context that stands for a command which runs on a terminal."""
    monkeypatch.setattr(terminal, "DELAY", 0.02)
    monkeypatch.setattr(terminal, "FRAME_SECONDS", 0.01)
    monkeypatch.setenv("TERM", "xterm")
    screen = Screen()

    @contextmanager
    def command(label="refine", **streams):
        with open(screen.theirs, "w", closefd=False) as tty, monkeypatch.context() as patch:
            for name, stream in ({"stdout": tty, "stderr": tty} | streams).items():
                patch.setattr(sys, name, stream)
            with terminal.standard_streams(label):
                yield screen

    yield command
    os.close(screen.ours)
    os.close(screen.theirs)


def test_the_spinner_shows_and_leaves_no_trace(command):
    with command() as screen:
        screen.await_spinner()
        assert "refine: working, " in screen.lines[-1]
        print("half", end="", flush=True)
        assert screen.stays_still()
        print(" a line")
        screen.await_spinner()
        print("ok", file=sys.stderr)
    assert screen.stays_still() and screen.lines == ["half a line", "ok", ""]


def test_a_terminals_lines_break_between_words(command):
    sentence = "Time ran out before a-name-with-hyphens and more. " * 5
    with command(label=None) as screen:
        terminal.say(sentence)
    assert screen.stays_still() and max(map(len, screen.lines)) <= 80
    assert " ".join(screen.lines).split() == sentence.split()


def test_a_quiet_command_has_no_spinner(command):
    with command(label=None) as screen:
        assert screen.stays_still() and not screen.received


def test_the_spinner_leaves_the_terminal_to_the_other_commands_of_a_pipeline(command):
    reader, writer = os.pipe()
    with (
        open(reader) as stdin,
        open(writer, "w") as stdout,
        command(stdin=stdin, stdout=stdout) as screen,
    ):
        reading = threading.Thread(target=sys.stdin.readline, daemon=True)
        reading.start()
        assert screen.stays_still()
        os.write(writer, b"input\n")
        reading.join()
        screen.await_spinner()
        print("output", flush=True)
        assert screen.stays_still()
