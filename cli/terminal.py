"""The standard streams of every command: what happens when they fail, and a sign of life.

All output passes through here, which lets the spinner get out of its way. This module imports
nothing heavy, because even the quickest command loads it.
"""

import errno
import io
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TextIO

DELAY = 1.5  # seconds of silence on the terminal, after which the spinner shows
FRAMES, FRAME_SECONDS = "|/-\\", 0.2


class OutputError(Exception):
    """Standard output takes no more, as on a full disk."""


class Spinner:
    """A line such as `/ refine: working, 4 s`, which a thread draws on a silent terminal."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._terminal: TextIO | None = None
        self._width = 0  # of the line on the screen
        self._pauses = 0
        self._due = 0.0
        self.line_is_free = True  # and not half written by the command

    @contextmanager
    def running(self, terminal: TextIO, label: str) -> Iterator[None]:
        began, finished = time.monotonic(), threading.Event()
        self._terminal, self._due, self.line_is_free = terminal, began + DELAY, True

        def spin() -> None:
            while not finished.wait(FRAME_SECONDS):
                seconds = time.monotonic() - began
                frame = FRAMES[int(seconds / FRAME_SECONDS) % len(FRAMES)]
                with self._lock:
                    if self.line_is_free and not self._pauses and time.monotonic() > self._due:
                        self._draw(f"{frame} {label}: working, {seconds:.0f} s")

        threading.Thread(target=spin, daemon=True).start()
        try:
            yield
        finally:
            finished.set()
            self.stop()

    def stop(self) -> None:
        with self._lock:
            self._draw("")
            self._terminal = None

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Erase the line, and keep away while something else has the terminal."""
        with self._lock:
            self._draw("")
            self._pauses += 1
        try:
            yield
        finally:
            with self._lock:
                self._pauses -= 1
                self._due = time.monotonic() + DELAY

    def _draw(self, line: str) -> None:
        if self._terminal is None or not (line or self._width) or _in_background(self._terminal):
            return
        with suppress(OSError, ValueError):
            columns = os.get_terminal_size(self._terminal.fileno()).columns or 80
            line = line[: columns - 1]  # a line that wrapped could not be erased
            self._terminal.write(f"\r{line:{self._width}}\r")
            self._terminal.flush()
        self._width = len(line)


spinner = Spinner()


def interrupts() -> list[int]:
    """Ctrl-C, a terminal that closes, and the signals with which batch systems end a job."""
    names = "SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2", "SIGXCPU"
    return [getattr(signal, name) for name in names if hasattr(signal, name)]


def say(sentences: str) -> None:
    """Print on standard error. On a terminal, lines break between words."""
    import textwrap

    with suppress(OSError, ValueError):  # it is no terminal
        width = os.get_terminal_size(sys.stderr.fileno()).columns or 80
        sentences = textwrap.fill(sentences, width, break_long_words=False, break_on_hyphens=False)
    print(sentences, file=sys.stderr, flush=True)


def _in_background(terminal: TextIO) -> bool:
    try:
        return os.tcgetpgrp(terminal.fileno()) != os.getpgrp()
    except (AttributeError, OSError):  # there is no job control
        return False


class _Relay(io.RawIOBase):
    """The bytes of one standard stream, passed to or from the stream that Python opened."""

    def __init__(self, stream: Any) -> None:
        self.stream, self.name = stream, getattr(stream, "name", "")

    def fileno(self) -> int:
        return self.stream.fileno()

    def isatty(self) -> bool:
        return self.stream.isatty()


class _Reader(_Relay):
    """While input is awaited, the terminal belongs to the user or to the command before a pipe."""

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with spinner.paused():
            return self.stream.buffer.readinto1(buffer)


class _Writer(_Relay):
    """Once a write has failed, later ones go nowhere.

    A reader that has left, as in `| head`, is no failure of the command, and a log that cannot be
    written must not end a search. Only lost results are an error: see `essential`.
    """

    def __init__(self, stream: Any, essential: bool) -> None:
        super().__init__(stream)
        self.essential = essential

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        if self.isatty():
            with spinner.paused():
                self._pass_on(data)
                spinner.line_is_free = bytes(data[-1:]) == b"\n"
        else:
            with suppress(OSError):
                if not self.stream.seekable():  # a pager may now take over the terminal
                    spinner.stop()
            self._pass_on(data)
        return len(data)

    def _pass_on(self, data: Any) -> None:
        try:
            # An unbuffered stream, as under PYTHONUNBUFFERED, may take only a part.
            while data := data[self.stream.buffer.write(data) :]:
                pass
            self.stream.buffer.flush()
        except OSError as error:
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self.fileno())
            if self.essential and not _reader_left(error):
                raise OutputError(f"Cannot write to standard output: {error.strerror}.") from None


def _reader_left(error: OSError) -> bool:
    return isinstance(error, BrokenPipeError) or (os.name == "nt" and error.errno == errno.EINVAL)


def _guard_output(stream: TextIO, essential: bool) -> TextIO:
    return io.TextIOWrapper(
        io.BufferedWriter(_Writer(stream, essential)),
        stream.encoding,
        stream.errors,
        line_buffering=not essential or stream.isatty(),
    )


def _closed_stream() -> TextIO:
    """Stands in for a stream that the shell has closed: it reads as empty, and writes fail."""
    return open(os.open(os.devnull, os.O_RDONLY), "r+", encoding="utf-8")


@contextmanager
def standard_streams(label: str | None) -> Iterator[None]:
    """Guard the streams while a command runs. With a `label`, show the spinner on a terminal."""
    before = sys.stdin, sys.stdout, sys.stderr
    with ExitStack() as stack:
        stdin, stdout, stderr = (
            stream or stack.enter_context(_closed_stream()) for stream in before
        )
        if label and stderr.isatty() and os.environ.get("TERM") != "dumb":
            stack.enter_context(spinner.running(stderr, label))
        sys.stdin = io.TextIOWrapper(io.BufferedReader(_Reader(stdin)), stdin.encoding)
        sys.stdout, sys.stderr = _guard_output(stdout, True), _guard_output(stderr, False)
        try:
            yield
        finally:
            guarded = sys.stderr, sys.stdout
            sys.stdin, sys.stdout, sys.stderr = before
            for stream in guarded:
                stream.flush()
