"""Searches that lose workers, memory or their coordinator. The processes are real."""

import contextlib
import os
import re
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import torch

import torchquad_sym as tqs
from torchquad_sym.runs import worker
from torchquad_sym.storage.store import Store


class Enough(KeyboardInterrupt):
    pass


class Saboteur:
    """Once two workers deliver, stops one; ends the search after the rest has worked on."""

    def __init__(self, stop):
        self.stop, self.events, self.starts = stop, [], None

    def __call__(self, progress):
        self.events.append(progress.event)
        pids = {int(re.search(r":(\d+)[.\d]*$", name)[1]) for name in progress.rates}
        if self.starts is None and len(others := pids - {os.getpid()}) == 2:
            assert len(progress.rates) == 2  # the coordinator no longer counts as a worker
            self.stop(min(others))
            self.starts = progress.starts
        elif self.starts is not None and self.starts + 1000 < progress.starts:
            self.starts = float("inf")
            raise Enough


def sabotaged(stop, **options):
    saboteur = Saboteur(stop)
    with pytest.raises(tqs.SearchInterrupted) as caught:
        tqs.minimize("tet", 8, walltime=100, progress=saboteur, **options)
    assert tqs.verify(caught.value.rules[0], 8)
    return [event for event in saboteur.events if event]


def test_a_killed_worker_costs_only_its_batches():
    events = sabotaged(lambda pid: os.kill(pid, signal.SIGKILL), workers=2)
    assert 1 <= sum("Lost a batch" in event for event in events) <= 4
    assert not [c for c in psutil.Process().children() if "spawn_main" in " ".join(c.cmdline())]


def test_a_dask_cluster_survives_the_loss_of_a_worker(tmp_path, run):
    from distributed import LocalCluster

    from torchquad_sym.runs.executors import cluster

    path = tmp_path / "scheduler.json"
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False, "scheduler_file": str(path)},
    ) as local:
        with cluster(local.scheduler_address) as executor:
            assert sabotaged(lambda pid: local.scale(1), executor=executor)
        assert len(local.scheduler.workers) == 1
        result = run(f"find -s tri -q 8 -n 16 --count 1 -w 60 --scheduler {path}")
    assert result.returncode == 0 and "16" in result.stdout


def test_any_executor_will_do():
    with ThreadPoolExecutor(2) as executor:
        assert tqs.minimize("tri", 9, walltime=60, executor=executor).npts == 19


def test_an_error_that_repeats_ends_the_search_with_its_rules(monkeypatch):
    def fail(*_):
        raise RuntimeError("device fell off the bus")

    def break_later(progress):
        if progress.rule:
            monkeypatch.setattr(worker, "run_batch", fail)

    with pytest.raises(tqs.SearchError, match="fell off the bus") as caught:
        tqs.minimize("tet", 9, walltime=60, progress=break_later)
    assert tqs.verify(caught.value.rules[0], 9)


def test_a_device_out_of_memory_gets_smaller_batches(monkeypatch):
    def small_device(batch, device, memory, run_batch=worker.run_batch):
        if memory > 2**22:
            raise torch.cuda.OutOfMemoryError
        return run_batch(batch, device, memory)

    monkeypatch.setattr(worker, "run_batch", small_device)
    monkeypatch.setattr(worker, "_budgets", {})
    seen = []
    assert tqs.find("tri", 8, 16, count=1, walltime=60, progress=seen.append)
    assert any("ran out of memory" in (progress.event or "") for progress in seen)


@contextlib.contextmanager
def started(program, arguments):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*program, *arguments.split()], start_new_session=True, **options) as p:
        try:
            yield p
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(p.pid, signal.SIGKILL)


def reported(lines):
    return (int(m[1]) for line in lines if (m := re.search(r"\] (\d+) points", line)))


def children_of(process):
    """Wait until the command has started its two workers."""
    while len(children := psutil.Process(process.pid).children()) < 3:  # and a resource tracker
        assert process.poll() is None
        time.sleep(0.05)
    return children


def assert_gone(children):
    for _ in range(400):
        with contextlib.suppress(psutil.NoSuchProcess):
            if all(not c.is_running() or c.status() == psutil.STATUS_ZOMBIE for c in children):
                return
        time.sleep(0.05)
    pytest.fail("a process was left behind")


def test_a_killed_coordinator_loses_no_rule_and_resumes(program, run, tmp_path):
    path = tmp_path / "run.sqlite"
    command = f"minimize -s pyr --store {path} --workers "
    # Each degree is new to the store, so its first rule comes at once. A later gain may take long.
    for degree, workers, delay in ((11, 1, 0), (12, 1, 0.07), (13, 2, 0.3)):
        with started(program, f"{command}{workers} -q {degree} -w 100") as process:
            counts = [next(reported(process.stderr))]
            children = children_of(process) if workers > 1 else []
            assert run(["status", path]).returncode == 0 if children else True
            time.sleep(delay)
            process.kill()
            assert_gone(children)
            counts += reported(process.stderr)
        stored = [rule for rule in tqs.load(path) if rule.degree == degree]
        assert set(counts) <= {rule.npts for rule in stored} and tqs.verify(stored[0], degree)
        assert counts == sorted(counts, reverse=True)
    with contextlib.closing(Store(path)) as store:
        assert store.searches()[-1].starts > 0
    seen = []
    resumed = tqs.minimize("pyr", 13, walltime=0.5, store=path, progress=seen.append)
    assert max(progress.best.npts for progress in seen) <= counts[-1]
    assert resumed.npts <= counts[-1] and tqs.verify(resumed, 13)


def test_too_few_open_files_cost_workers_and_no_rule(program, tmp_path):
    limited = ["sh", "-c", 'ulimit -n 40; exec "$@"', "sh", *program]
    with started(limited, f"minimize -s tet -q 9 -w 100 --workers 8 -o {tmp_path}/r.txt") as p:
        said = next(line for line in p.stderr if "Going on" in line)
        p.terminate()
        assert p.wait(60) == 130 and "Traceback" not in p.stderr.read()
    assert re.search("without [1-7] of 8 workers.* Too many open files", said)
    assert tqs.verify(tqs.load(tmp_path / "r.txt")[0], 9)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_writes_the_best_and_leaves_nothing_behind(program, number, tmp_path):
    with started(program, f"minimize -s tet -q 11 -w 100 --workers 2 -o {tmp_path}/r.json") as p:
        count = next(reported(p.stderr))
        children = children_of(p)
        (os.killpg if number == signal.SIGINT else os.kill)(p.pid, number)
        assert p.wait(60) == 130
        assert_gone(children)
        assert "Traceback" not in p.stderr.read()
    (rule,) = tqs.load(tmp_path / "r.json")
    assert tqs.verify(rule, 11) and rule.npts <= count
