"""The store: a SQLite file of searches, their rules, their statistics and their pools.

It uses SQLite's rollback journal, which unlike the write-ahead log works on the network file
systems of clusters. Each rule is committed by itself.
"""

import json
import os
import sqlite3
import stat
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from torchquad_sym.errors import InputError
from torchquad_sym.formats.document import rule_from_dict, rule_to_dict
from torchquad_sym.formats.reading.content import SQLITE_MAGIC
from torchquad_sym.rules.rule import Rule

APPLICATION_ID = 0x54515359  # "TQSY"
VERSION = 1
BUSY_SECONDS = 60
HEADER_BYTES = 100
_PRAGMAS = ("application_id", "user_version")

_SCHEMA = f"""
BEGIN IMMEDIATE;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
CREATE TABLE IF NOT EXISTS searches (
    id INTEGER PRIMARY KEY,
    problem TEXT NOT NULL UNIQUE,       -- JSON: the settings that decide which rules count
    lower_estimate INTEGER NOT NULL,
    seconds REAL NOT NULL DEFAULT 0,
    starts INTEGER NOT NULL DEFAULT 0,
    updated REAL NOT NULL,              -- seconds since 1970
    state TEXT NOT NULL DEFAULT '{{}}'  -- JSON: counters and pools
);
CREATE TABLE IF NOT EXISTS rules (
    id INTEGER PRIMARY KEY,
    search INTEGER NOT NULL REFERENCES searches,
    npts INTEGER NOT NULL,
    measure REAL NOT NULL,              -- rules rank by npts, measure and truncation
    truncation REAL NOT NULL,
    rule TEXT NOT NULL                  -- JSON, as in a file of rules
);
CREATE INDEX IF NOT EXISTS ranking ON rules (search, npts, measure, truncation);
CREATE TABLE IF NOT EXISTS tallies (
    search INTEGER NOT NULL REFERENCES searches,
    decomposition TEXT NOT NULL,
    starts INTEGER NOT NULL,
    residual REAL NOT NULL,
    solved INTEGER NOT NULL,
    PRIMARY KEY (search, decomposition)
) WITHOUT ROWID;
COMMIT;
"""

TallyRow = tuple[tuple[int, ...], int, float, int]


class Search(NamedTuple):
    id: int
    problem: dict[str, Any]
    lower_estimate: int
    seconds: float
    starts: int
    updated: float
    rules: int
    npts: int | None  # of the best rule
    truncation: float | None


class StoreWriteError(InputError):
    """A store could not be written to, as when its disk is full. What it held is still there."""


class Header(NamedTuple):
    """What a SQLite file says about itself."""

    application: int
    version: int


def read_header(path: str | os.PathLike[str]) -> Header | None:
    """The header of a SQLite file, or None for any other file. Raises `OSError` like `open`.

    Closing any descriptor of a file drops every lock that the process holds on that file, even in
    other threads. SQLite knows this and defers its own closing, so only SQLite may open what could
    be a store in use. As `immutable`, it takes no lock, waits for none and repairs nothing.
    """
    status = os.stat(path)
    if not stat.S_ISREG(status.st_mode) or not status.st_size:
        return None
    if status.st_size >= HEADER_BYTES:
        address = f"{Path(path).absolute().as_uri()}?mode=ro&immutable=1"
        with suppress(sqlite3.Error), closing(sqlite3.connect(address, uri=True)) as db:
            db.execute("PRAGMA writable_schema = ON")  # or a commit under way looks like damage
            return Header(*(db.execute(f"PRAGMA {name}").fetchone()[0] for name in _PRAGMAS))
    with open(path, "rb") as file:  # SQLite cannot use this file, so it holds no lock on it
        start = file.read(HEADER_BYTES)
    if not start.startswith(SQLITE_MAGIC):
        return None
    return Header(int.from_bytes(start[68:72]), int.from_bytes(start[60:64]))


def is_store(path: str | os.PathLike[str]) -> bool:
    try:
        header = read_header(path)
    except (OSError, ValueError):
        return False
    return header is not None and header.application == APPLICATION_ID


def _check_header(path: Path, create: bool) -> bool:
    """Whether the file is still to be made. SQLite may change no file that is not ours."""
    try:
        if create and path.is_file() and not path.stat().st_size:
            return True
        header = read_header(path)
    except FileNotFoundError:
        if create:
            return True
        raise InputError(f"There is no store at {path}.") from None
    except OSError as error:
        raise InputError(f"Cannot open the store {path}: {error.strerror}.") from None
    if path.is_dir():
        raise InputError(f"Cannot open the store {path}: it is a directory.")
    if header is None or header.application != APPLICATION_ID:
        raise InputError(f"{path} is not a torchquad-sym store. It was left as it is.")
    if header.version != VERSION:
        raise InputError(
            f"{path} is a store of version {header.version}, and this release reads version "
            f"{VERSION}. Upgrade torchquad-sym. The file was left as it is."
        )
    return False


class Store:
    """An open store. Every failure of the file becomes an `InputError` that names it."""

    def __init__(self, path: str | os.PathLike[str], create: bool = False) -> None:
        self.path = Path(path)
        new = _check_header(self.path, create)
        if create and not os.access(self.path.parent if new else self.path, os.W_OK):
            raise InputError(f"Cannot write the store {path}: check its folder and permissions.")
        with self.guard():
            self._db = sqlite3.connect(self.path.absolute(), BUSY_SECONDS)
            try:
                (verdict,) = self._db.execute("PRAGMA quick_check(1)").fetchone()
                if verdict != "ok":
                    raise sqlite3.DatabaseError(verdict.splitlines()[-1])
                # A creation that was killed half-way has just been rolled back to nothing.
                if create and not self._db.execute("PRAGMA user_version").fetchone()[0]:
                    with self._writing():
                        self._db.executescript(_SCHEMA)
                self.searches()
            except BaseException:
                self._db.close()
                raise

    def close(self) -> None:
        self._db.close()

    @contextmanager
    def guard(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            raise InputError(f"Cannot use the store {self.path}: {error}.") from None
        except (sqlite3.DatabaseError, ValueError, LookupError, TypeError) as error:
            if str(self.path) in str(error):
                raise
            raise InputError(f"The store {self.path} is damaged: {error}") from None

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """One transaction, which is committed whole or not at all."""
        with self.guard():
            try:
                with self._db:
                    yield
            except sqlite3.OperationalError as error:
                raise StoreWriteError(f"Cannot write to the store {self.path}: {error}.") from None

    def open_search(self, problem: Mapping[str, Any], lower_estimate: int) -> Search:
        """The search with these settings, which is added if it is new."""
        key = json.dumps(problem, sort_keys=True)
        with self._writing():
            self._db.execute(
                "INSERT OR IGNORE INTO searches (problem, lower_estimate, updated) VALUES (?,?,?)",
                (key, lower_estimate, time.time()),
            )
        return self.searches("problem = ?", key)[0]

    def find_search(self, problem: Mapping[str, Any]) -> Search | None:
        return next(iter(self.searches("problem = ?", json.dumps(problem, sort_keys=True))), None)

    def searches(self, where: str = "1", *values: object) -> list[Search]:
        query = f"""
            SELECT searches.id, problem, lower_estimate, seconds, starts, updated,
                (SELECT count(*) FROM rules WHERE search = searches.id), npts, truncation
            FROM searches LEFT JOIN rules ON rules.id = (
                SELECT id FROM rules WHERE search = searches.id
                ORDER BY npts, measure, truncation LIMIT 1)
            WHERE {where} ORDER BY searches.id"""
        with self.guard():
            rows = self._db.execute(query, values).fetchall()
            return [Search(id, dict(json.loads(problem)), *rest) for id, problem, *rest in rows]

    def rules(self, search: int, limit: int = -1) -> list[Rule]:
        """Best first."""
        query = "SELECT rule FROM rules WHERE search = ? ORDER BY npts, measure, truncation LIMIT ?"
        with self.guard():
            rows = self._db.execute(query, (search, limit)).fetchall()
            return [rule_from_dict(json.loads(text)) for (text,) in rows]

    def add_rule(self, search: int, key: Sequence[float], rule: Rule) -> None:
        with self._writing():
            self._db.execute(
                "INSERT INTO rules (search, npts, measure, truncation, rule) VALUES (?,?,?,?,?)",
                (search, *key, json.dumps(rule_to_dict(rule))),
            )

    def state(self, search: int) -> dict[str, Any]:
        with self.guard():
            query = "SELECT state FROM searches WHERE id = ?"
            return dict(json.loads(self._db.execute(query, (search,)).fetchall()[0][0]))

    def tallies(self, search: int) -> list[TallyRow]:
        query = "SELECT decomposition, starts, residual, solved FROM tallies WHERE search = ?"
        with self.guard():
            rows = self._db.execute(query, (search,)).fetchall()
            return [(tuple(json.loads(d)), int(n), float(r), int(s)) for d, n, r, s in rows]

    def save_state(
        self,
        search: int,
        seconds: float,
        starts: int,
        state: Mapping[str, Any],
        tallies: Iterable[TallyRow],
    ) -> None:
        with self._writing():
            self._db.execute(
                "UPDATE searches SET seconds = ?, starts = ?, updated = ?, state = ? WHERE id = ?",
                (seconds, starts, time.time(), json.dumps(state), search),
            )
            self._db.execute("DELETE FROM tallies WHERE search = ?", (search,))
            self._db.executemany(
                "INSERT INTO tallies VALUES (?, ?, ?, ?, ?)",
                ((search, json.dumps(counts), *rest) for counts, *rest in tallies),
            )


def stored_rules(path: str | os.PathLike[str]) -> list[Rule]:
    """Every rule of a store: search by search, and the best of each first."""
    with closing(Store(path)) as store:
        rules = [rule for search in store.searches() for rule in store.rules(search.id)]
    if not rules:
        raise InputError(f"The store {path} holds no rules yet.")
    return rules
