"""What a search hands back when it has no workers, its executor breaks or its store fails."""

import os
import shlex
import signal
import sqlite3
import sys
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import closing

import pytest
import torch

import torchquad_sym as tqs
from torchquad_sym.cli import display
from torchquad_sym.cli.main import main
from torchquad_sym.runs import coordinator, worker, workforce
from torchquad_sym.runs.executors import Inline
from torchquad_sym.storage.store import Store


class Stalled(Executor):
    """Runs its first `answers` calls, and leaves the later ones waiting."""

    def __init__(self, answers=0):
        self.answers, self.waiting = answers, []

    def submit(self, *call):
        self.answers -= 1
        if self.answers >= 0:
            return Inline().submit(*call)
        self.waiting.append((Future(), call))
        return self.waiting[-1][0]


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    for name in ("TICK", "GRACE", "SHORTEST_WAIT"):
        monkeypatch.setattr(coordinator, name, 0.05)


@pytest.fixture(params=["find", "minimize", "start", "sweep"])
def search(request, tmp_path):
    def search(**options):
        if request.param == "sweep":
            return tqs.sweep("tri", [7, 8], store=tmp_path / "run.sqlite", **options)
        if request.param == "find":
            return tqs.find("tri", 7, 15, **options)
        start = tqs.get("tri", 8) if request.param == "start" else None
        return tqs.minimize("tri", 7, start=start, **options)

    return search


def test_no_worker_is_an_error_without_rules(search):
    seen = []
    with pytest.raises(tqs.SearchError, match="No worker came") as caught:
        search(walltime=0.3, executor=Stalled(), progress=seen.append)
    assert caught.value.rules == [] and seen[-1].waiting
    assert [progress.event for progress in seen].count("Waiting for workers") == 1


def test_an_interrupt_while_waiting_has_no_rules(search):
    def interrupt(progress):
        if progress.waiting:
            raise KeyboardInterrupt

    with pytest.raises(tqs.SearchInterrupted) as caught:
        search(walltime=60, executor=Stalled(), progress=interrupt)
    assert caught.value.rules == []


def test_an_executor_that_stops_ends_the_wait_for_workers(search):
    executor = Stalled()

    def stop(progress):
        if progress.waiting:
            executor.waiting[0][0].cancel()

    with pytest.raises(tqs.SearchError, match="No worker came before") as caught:
        search(walltime=60, executor=executor, progress=stop)
    assert caught.value.rules == []


def test_a_worker_that_returns_no_batch_is_an_error(search, monkeypatch):
    monkeypatch.setattr(workforce, "SILENCE", 0.01)
    with pytest.raises(tqs.SearchError, match="No worker returned a batch") as caught:
        search(walltime=0.3, executor=Stalled(answers=1))
    assert caught.value.rules == []


@pytest.mark.parametrize("most_failures", [5, 10**9])
def test_failing_batches_are_an_error_without_rules(search, monkeypatch, most_failures):
    def fail(*_):
        raise RuntimeError("device fell off the bus")

    monkeypatch.setattr(worker, "run_batch", fail)
    monkeypatch.setattr(workforce, "MOST_FAILURES", most_failures)
    with pytest.raises(tqs.SearchError, match="fell off the bus") as caught:
        search(walltime=0.3)
    assert caught.value.rules == []


def test_a_worker_that_is_short_of_time_gives_the_fallback():
    rule = tqs.minimize("tri", 8, walltime=0.1, executor=Stalled(answers=1))
    assert tqs.verify(rule, 8) and rule.provenance["start"] == "product"


def test_a_late_worker_is_put_to_work():
    executor, events = Stalled(), []

    def join(progress):
        events.append(progress.event)
        if progress.waiting and executor.waiting:
            executor.waiting.pop()[0].set_result(None)
            executor.answers = 10**9

    assert tqs.minimize("tri", 4, walltime=60, executor=executor, progress=join).npts == 6
    assert [e for e in events if e][:2] == ["Waiting for workers", "A worker has come"]


@pytest.mark.parametrize("fate", ["broken", "shut down"])
def test_an_executor_that_stops_loses_no_rule(search, monkeypatch, fate):
    def refuse(*_):
        raise BrokenExecutor("the pool broke")

    def stop(progress):
        if progress.rule and progress.starts and fate == "broken":
            monkeypatch.setattr(executor, "submit", refuse)
        elif progress.rule and progress.starts:
            executor.shutdown(cancel_futures=True)

    with ThreadPoolExecutor(1) as executor, pytest.raises(tqs.SearchError) as caught:
        search(walltime=60, executor=executor, progress=stop)
    assert "takes no more work" in str(caught.value) and tqs.verify(caught.value.rules[0], 7)


@pytest.mark.parametrize("error", [ZeroDivisionError, SystemExit])
def test_any_exception_stays_itself_and_carries_the_rules(search, error):
    def fail(progress):
        if progress.rule and progress.starts:
            raise error

    with pytest.raises(error) as caught:
        search(walltime=60, progress=fail)
    assert tqs.verify(caught.value.rules[0], 7)


def test_an_interrupt_while_the_store_closes_carries_the_rules(monkeypatch, tmp_path):
    def close_late(store, close=Store.close):
        close(store)
        raise KeyboardInterrupt

    monkeypatch.setattr(Store, "close", close_late)
    with pytest.raises(tqs.SearchInterrupted) as caught:
        tqs.minimize("tri", 4, store=tmp_path / "run.sqlite")
    assert caught.value.rules[0].npts == 6


@pytest.fixture
def command(monkeypatch, capsys):
    """Run the command in this process, where mocks reach it. Returns the exit code and stderr."""

    def command(line):
        monkeypatch.setattr(sys, "argv", ["torchquad-sym", *shlex.split(line)])
        monkeypatch.setattr(sys, "orig_argv", sys.argv)
        monkeypatch.setattr(os, "environ", os.environ.copy())
        monkeypatch.setattr(signal, "signal", lambda *_: None)
        with pytest.raises(SystemExit) as caught:
            main()
        return caught.value.code, capsys.readouterr().err

    return command


@pytest.fixture
def stop_with(monkeypatch, tmp_path):
    """Have the command's display raise an error once the search has run and has a rule."""
    monkeypatch.chdir(tmp_path)

    def stop_with(error, show=display.Log.__call__):
        def stop(log, progress):
            show(log, progress)
            if progress.best and progress.starts and not raised:
                raised.append(error)
                raise error

        raised = []
        monkeypatch.setattr(display.Log, "__call__", stop)

    return stop_with


def test_any_exception_writes_the_best_rule(command, stop_with):
    stop_with(OSError(24, "Too many open files"))
    code, said = command("minimize -s tri -q 7 --workers 1 -o first.txt")
    assert code == 1 and "Too many open files. Wrote a rule of" in said
    stop_with(ZeroDivisionError())
    with pytest.raises(ZeroDivisionError):  # a bug keeps its traceback
        command("minimize -s tri -q 7 --workers 1 -o second.txt")
    assert all(tqs.verify(tqs.load(name)[0], 7) for name in ("first.txt", "second.txt"))


def interrupted(command, stop_with, line):
    """What the command said, and the arguments of the one that it proposes."""
    stop_with(KeyboardInterrupt())
    code, said = command(line)
    assert code == 130
    return said, said.splitlines()[-1].removeprefix("  torchquad-sym ")


def test_the_command_after_an_interrupt_resumes_from_the_store(command, stop_with):
    line = "minimize -s tri -q 7 --workers 1 --store 'my $run.sqlite' -o 'a rule.c'"
    said, again = interrupted(command, stop_with, line)
    assert "points to a rule.c. The search is kept in my $run.sqlite." in said and again == line
    assert "Resumed after" in interrupted(command, stop_with, again)[0]


def test_without_a_store_it_starts_from_the_file(command, stop_with):
    tqs.save(tqs.get("tri", 8), "old.txt")
    common = "minimize -s tri -q 7 --workers 1 -o 'a;b.json' --convention basix"
    _, again = interrupted(command, stop_with, f"{common} --start=old.txt")
    assert again == f"{common} --start=old.txt --start 'a;b.json'"
    held = tqs.load("a;b.json")[0].npts
    said, once_more = interrupted(command, stop_with, again)
    assert f"] {held} points" in said.splitlines()[1] and once_more == again


@pytest.mark.parametrize("ending", ["", "-o rule.txt --digits 5", "-o /dev/null"])
def test_no_command_is_named_that_would_not_go_on(command, stop_with, ending):
    _, last = interrupted(command, stop_with, f"minimize -s tri -q 7 --workers 1 {ending}")
    assert last.startswith("A search that is run with --store FILE")


def test_the_command_turns_tf32_off(command):
    torch.set_float32_matmul_precision("high")
    try:
        assert command("minimize -s tri -q 2 --workers 1")[0] == 0
        assert not torch.backends.cuda.matmul.allow_tf32
    finally:
        torch.set_float32_matmul_precision("highest")


def test_an_empty_cluster_leaves_the_output_alone(command, tmp_path):
    from distributed import LocalCluster

    (path := tmp_path / "rule.txt").write_text("precious")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, scheduler_kwargs={"dashboard": False}, **options) as local:
        address = local.scheduler_address
        code, said = command(f"minimize -s tri -q 8 -w 0.3 -o {path} --scheduler {address}")
    assert (code, path.read_text()) == (1, "precious")
    assert "Waiting for workers" in said and "Error: No worker came" in said


@pytest.mark.parametrize("name", ["minimize", "sweep"])
def test_a_full_store_still_gives_the_best_rule(command, monkeypatch, tmp_path, name):
    def add_and_fill(store, *arguments, add_rule=Store.add_rule):
        """After one rule, SQLite finds no room for more."""
        add_rule(store, *arguments)
        store._db.execute("PRAGMA max_page_count = 1")
        with pytest.raises(sqlite3.OperationalError, match="full"):
            store._db.execute("CREATE TABLE more (x)")

    monkeypatch.setattr(Store, "add_rule", add_and_fill)
    store, output = tmp_path / "run.sqlite", tmp_path / "rule.json"
    code, said = command(f"{name} -s pyr -q 16 -w 60 --workers 1 --store {store} -o {output}")
    (rule,) = tqs.load(output)
    with closing(Store(store)) as opened:
        stored = opened.searches()[0].npts
    assert code == 1 and tqs.verify(rule, 16) and rule.npts <= stored
    assert "full" in said and f"the store holds a rule of {stored} points" in said
