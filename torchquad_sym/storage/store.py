"""The store: a SQLite file of searches, their rules, their statistics and their pools.

It uses SQLite's rollback journal, which unlike the write-ahead log works on the network file
systems of clusters. Each rule is committed by itself.
"""

import json
import os
import sqlite3
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from torchquad_sym.errors import InputError
from torchquad_sym.formats.document import rule_from_dict, rule_to_dict
from torchquad_sym.rules.rule import Rule

APPLICATION_ID = 0x54515359  # "TQSY"
VERSION = 1
BUSY_SECONDS = 60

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


def _ours(header: bytes) -> bool:
    return header.startswith(b"SQLite format 3\0") and header[68:72] == APPLICATION_ID.to_bytes(4)


def is_store(path: str | os.PathLike[str]) -> bool:
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return False
    with open(path, "rb") as file:
        return _ours(file.read(100))


def _check_header(path: Path, create: bool) -> bool:
    """Whether the file is still to be made. SQLite sees no file that is not ours."""
    try:
        with path.open("rb") as file:
            header = file.read(100)
    except FileNotFoundError:
        if not create:
            raise InputError(f"There is no store at {path}.") from None
        header = b""
    except OSError as error:
        raise InputError(f"Cannot open the store {path}: {error.strerror}.") from None
    if not header and create:
        return True
    if not _ours(header):
        raise InputError(f"{path} is not a torchquad-sym store. It was left as it is.")
    if (version := int.from_bytes(header[60:64])) != VERSION:
        raise InputError(
            f"{path} is a store of version {version}, and this release reads version {VERSION}. "
            "Upgrade torchquad-sym. The file was left as it is."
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

    def open_search(self, problem: Mapping[str, Any], lower_estimate: int) -> Search:
        """The search with these settings, which is added if it is new."""
        key = json.dumps(problem, sort_keys=True)
        with self.guard(), self._db:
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
        with self.guard(), self._db:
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
        with self.guard(), self._db:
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
