"""Put bytes in a file all at once or not at all."""

import contextlib
import os
import re
import secrets
import stat
import sys
from collections.abc import Iterator
from pathlib import Path

from torchquad_sym.errors import InputError

PathLike = str | os.PathLike[str]

_STANDARD = {"/dev/stdout": 1, "/dev/stderr": 2}


def path_text(path: object) -> str:
    text = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if not isinstance(text, str) or not text or "\0" in text:
        raise InputError(f"Expected the path of a file to write, not {path!r}.")
    return text


def is_folder(path: PathLike) -> bool:
    """A folder that exists, or one that a closing slash asks for."""
    return os.path.isdir(path) or path_text(path).endswith(("/", os.sep))


@contextlib.contextmanager
def explained(path: PathLike) -> Iterator[None]:
    """Turn the system's refusal into an `InputError`. A reader that has left is no bad input."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"Cannot write {os.fspath(path)}: {error.strerror or error}.") from None


def _descriptor(path: PathLike) -> int | None:
    """The open descriptor that a path names. Opening it anew would truncate a `>>` target."""
    text = os.path.abspath(path)
    match = re.fullmatch(r"/(?:dev|proc/self)/fd/([0-9]{1,6})", text)
    return int(match[1]) if match else _STANDARD.get(text)


def _mode(path: PathLike) -> int | None:
    try:
        return os.stat(path).st_mode
    except FileNotFoundError:
        return None


@contextlib.contextmanager
def _scratch(folder: Path) -> Iterator[Path]:
    """A new, empty file in `folder`, with the mode that the umask gives."""
    path = folder / f".torchquad-sym-{secrets.token_hex(6)}.tmp"
    path.touch(exist_ok=False)
    try:
        yield path
    finally:
        path.unlink(missing_ok=True)


def check_writable(path: PathLike) -> None:
    """Raise `InputError` if `write_file` would fail. This leaves nothing behind."""
    if is_folder(path_text(path)):
        raise InputError(f"Cannot write {os.fspath(path)}: it is a folder. Name a file in it.")
    with explained(path):
        if (descriptor := _descriptor(path)) is not None:
            os.fstat(descriptor)
            return
        mode = _mode(path)
        if mode is not None and not os.access(path, os.W_OK):
            raise InputError(f"Cannot write {os.fspath(path)}: it is read-only.")
        if mode is None or stat.S_ISREG(mode):
            with _scratch(Path(os.path.realpath(path)).parent):
                pass


def check_folder(path: PathLike) -> None:
    """Raise `InputError` unless files can be made in a folder, which need not exist yet."""
    folder = Path(path)
    with explained(path), _scratch(folder if _mode(folder) is not None else folder.parent):
        pass


def write_file(path: PathLike, data: bytes) -> None:
    """Replace a file atomically, through any link. Devices and pipes are written to instead."""
    check_writable(path)
    with explained(path):
        descriptor, mode = _descriptor(path), _mode(path)
        if descriptor is not None:
            sys.stdout.flush()
            with open(descriptor, "wb", closefd=False) as stream:
                stream.write(data)
        elif mode is not None and not stat.S_ISREG(mode):
            Path(path).write_bytes(data)
        else:
            target = Path(os.path.realpath(path))
            with _scratch(target.parent) as scratch:
                with open(scratch, "wb") as file:
                    if mode is not None:
                        scratch.chmod(stat.S_IMODE(mode))
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())
                os.replace(scratch, target)
