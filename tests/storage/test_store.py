import sqlite3
import subprocess
import sys
from contextlib import closing, suppress
from pathlib import Path

import pytest

import torchquad_sym as tqs
from torchquad_sym.cli.streams import Output
from torchquad_sym.storage.store import Store, StoreWriteError, is_store


@pytest.fixture
def path(tmp_path):
    """A store as version 1 wrote it, with one search of each kind."""
    with closing(sqlite3.connect(tmp_path / "old.sqlite")) as db:
        db.executescript(Path(__file__).with_name("store-version-1.sql").read_text())
    return tmp_path / "old.sqlite"


def searches(path):
    with closing(Store(path)) as store:
        return store.searches()


def test_version_1_opens_whole(path):
    assert [(s.problem["npts"], s.npts) for s in searches(path)] == [(7, 7), (None, 7)]
    rules = tqs.load(path)
    assert len(rules) == sum(s.rules for s in searches(path)) and all(map(tqs.verify, rules))


def test_version_1_resumes_with_its_pools_and_statistics(path):
    before, seen = searches(path), []
    assert tqs.find("tri", 5, 7, count=1, store=path) == tqs.load(path)[:1]
    tqs.minimize("tri", 3, walltime=1e-9, store=path, progress=seen.append)
    assert seen[0].event.startswith("Resumed") and seen[0].starts == before[1].starts > 0
    assert [s.starts for s in searches(path)] == [s.starts for s in before]
    with closing(Store(path)) as store:
        state = store.state(before[1].id)
        assert (state["active"] + state["shelf"])[0]["members"] and store.tallies(before[1].id)


def test_other_settings_are_another_search(path):
    tqs.find("tri", 5, 7, count=1, store=path, weights="lstsq")
    assert len(searches(path)) == 3


def foreign(path):
    path.unlink()
    with closing(sqlite3.connect(path)) as db:
        db.execute("CREATE TABLE rules (x)")


def execute(statement):
    def edit(path):
        with closing(sqlite3.connect(path)) as db, db:
            db.execute(statement)

    return edit


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (foreign, "not a torchquad-sym store"),
        (lambda path: path.write_text("0 0 4\n"), "not a torchquad-sym store"),
        (execute("PRAGMA user_version = 2"), "version 2"),
        (lambda path: path.write_bytes(path.read_bytes()[:9000]), "damaged"),
        (execute("UPDATE rules SET rule = '{'"), "damaged"),
        (execute("UPDATE searches SET state = '{\"shelf\": [1]}'"), "damaged"),
    ],
)
def test_an_unfit_file_is_refused_and_left_untouched(path, edit, cause):
    edit(path)
    content = path.read_bytes()
    with pytest.raises(tqs.InputError, match=cause):
        tqs.minimize("tri", 3, store=path)
    assert path.read_bytes() == content and list(path.parent.iterdir()) == [path]


TRY_TO_WRITE = "import sqlite3, sys; sqlite3.connect(sys.argv[1], 0).execute('BEGIN IMMEDIATE')"


@pytest.mark.parametrize(
    "look",
    [tqs.load, is_store, searches, lambda path: Output(str(path), None, "paper", None)],
    ids=["load", "is_store", "open", "output"],
)
def test_looking_at_a_store_keeps_the_locks_of_the_process(path, look):
    with closing(sqlite3.connect(path)) as writer:
        writer.execute("BEGIN IMMEDIATE")
        with suppress(tqs.InputError):
            look(path)
        command = [sys.executable, "-S", "-c", TRY_TO_WRITE, path]
        assert "locked" in subprocess.run(command, capture_output=True, text=True).stderr


def test_a_full_disk_is_a_write_error_that_loses_nothing(path):
    before = tqs.load(path)
    with closing(Store(path, create=True)) as store:
        store._db.execute("PRAGMA max_page_count = 1")  # SQLite's own stand-in for a full disk
        with pytest.raises(StoreWriteError, match="disk is full"):
            store.add_rule(1, (79, 0, 0), tqs.get("tri", 20))
    assert tqs.load(path) == before


def test_a_store_is_known_under_any_name_and_when_cut_short(path):
    odd = path.with_name("50% of #1?.db")
    odd.write_bytes(path.read_bytes()[:5000])
    assert is_store(odd) and not is_store(__file__) and not is_store(path.parent)
