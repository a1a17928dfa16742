"""Choosing devices, and living with them. Every GPU here is a mock."""

import os
import platform
import subprocess
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache

import pytest
import torch

import torchquad_sym as tqs
from torchquad_sym import InputError
from torchquad_sym.runs import devices, executors, worker
from torchquad_sym.search import workload

CPU, GPU = torch.device("cpu"), torch.device("cuda:0")
NO_KERNEL = "CUDA error: no kernel image is available for execution on the device"
FOUR = ["cuda:0", "cuda:1", "cuda:2", "cuda:3"]


@pytest.fixture
def machine(monkeypatch):
    for module in (devices, executors):
        monkeypatch.setattr(module, "usable_cores", lambda: 6)
    return lambda gpus: monkeypatch.setattr(devices, "gpu_count", lambda: gpus)


@pytest.mark.parametrize(
    ("gpus", "asked", "workers", "chosen"),
    [
        (0, "auto", None, ["cpu"] * 6),
        (0, "cpu", 2, ["cpu"] * 2),
        (1, "auto", None, ["cuda:0"] + ["cpu"] * 5),
        (1, "auto", 3, ["cpu"] * 3),
        (4, "auto", None, [*FOUR, "cpu", "cpu"]),
        (4, "cuda", None, FOUR),
        (4, "cuda:3, cuda:1,cuda:3", None, ["cuda:3", "cuda:1"]),
        (4, ["cuda", "cpu"], None, [*FOUR, "cpu", "cpu"]),
        (4, "cpu", None, ["cpu"] * 6),
    ],
)
def test_choice(machine, gpus, asked, workers, chosen):
    machine(gpus)
    assert (devices.choose_devices(asked, workers) or devices.all_devices()) == chosen


@pytest.mark.parametrize(
    ("gpus", "asked", "workers", "cause"),
    [
        (0, "cuda", None, "no CUDA device"),
        (1, "cuda:1", None, "last GPU here is cuda:0"),
        (4, "cuda", 2, "counts CPU processes"),
        (0, "mps", None, "float64"),
        (0, "gpu", None, "'gpu'"),
        (0, "cpu", 0, "at least 1"),
    ],
)
def test_refusal(machine, gpus, asked, workers, cause):
    machine(gpus)
    with pytest.raises(InputError, match=cause):
        devices.choose_devices(asked, workers)


def raiser(error):
    def fail(*_):
        raise error

    return fail


class Threads:
    """Stands in for the worker processes: threads that say they are on a GPU and use the CPU."""

    def __init__(self, monkeypatch):
        self.started, self.batches, self.before_gpu_batch = [], Counter(), lambda: None
        self._local, self._run_batch = threading.local(), worker.run_batch
        monkeypatch.setattr(executors, "ProcessPoolExecutor", lambda *_: ThreadPoolExecutor(1))
        monkeypatch.setattr(executors, "_prepare", self._prepare)
        monkeypatch.setattr(executors, "HEAD_START", -1)
        monkeypatch.setattr(workload, "FEWEST_STEPS", 0)
        monkeypatch.setattr(workload, "SHORTEST_BATCH", 0.05)
        monkeypatch.setattr(worker, "run_batch", self._run)
        monkeypatch.setattr(worker, "take_trial_step", lambda device: None)
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (2**33, 2**34))
        monkeypatch.setattr(torch.cuda, "device", self._make_current)
        monkeypatch.setattr(worker, "scouting_dtype", lambda device: torch.float32)
        monkeypatch.setattr(worker, "_own_gpu_fault", cache(worker._own_gpu_fault.__wrapped__))

    @property
    def current(self):
        return getattr(self._local, "current", None)

    @contextmanager
    def _make_current(self, device):
        before, self._local.current = self.current, device
        try:
            yield
        finally:
            self._local.current = before

    def _prepare(self, device):
        self.started.append(device)
        self._local.device = device
        return None if device == "cpu" else worker.probe(device)

    def _run(self, batch, device, memory):
        name = getattr(self._local, "device", str(device))
        if name != "cpu":
            self.before_gpu_batch()
        self.batches[name] += 1
        return self._run_batch(batch, CPU, memory)


@pytest.fixture
def threads(machine, monkeypatch):
    machine(1)
    for module in (devices, executors):
        monkeypatch.setattr(module, "usable_cores", lambda: 2)
    return Threads(monkeypatch)


def search_until(enough, **options):
    """The events of a search that is interrupted once `enough(events)` and it has a rule."""
    events = []

    def watch(progress):
        events.extend(filter(None, [progress.event]))
        if progress.best and enough(events) and "stop" not in events:
            events.append("stop")
            raise KeyboardInterrupt

    with pytest.raises(tqs.SearchInterrupted) as caught:
        tqs.minimize("tri", 7, walltime=60, progress=watch, **options)
    assert tqs.verify(caught.value.rules[0], 7)
    return events


def test_gpus_and_spare_cores_work_side_by_side(threads):
    search_until(lambda _: threads.batches["cuda:0"] and threads.batches["cpu"], devices="auto")
    assert sorted(threads.started) == ["cpu", "cuda:0"]


def test_a_short_search_never_touches_a_gpu(threads, monkeypatch):
    monkeypatch.setattr(executors, "HEAD_START", 1e9)
    monkeypatch.setattr(devices, "gpu_count", raiser(AssertionError))
    monkeypatch.setattr(torch.cuda, "is_available", raiser(AssertionError))
    assert tqs.minimize("tri", 4, devices="auto").npts == 6
    assert threads.started == [] and list(threads.batches) == ["cpu"]


def test_a_lone_core_starts_no_process(threads, machine, monkeypatch):
    machine(0)
    monkeypatch.setattr(devices, "usable_cores", lambda: 1)
    assert tqs.minimize("tri", 4, devices="auto").npts == 6 and threads.started == []


@pytest.fixture(params=["unsupported", "full", "crowded", "failing"])
def cause(request, threads, monkeypatch):
    """Spoil the GPU in one of four ways, and return what the user should be told."""
    if request.param == "unsupported":
        monkeypatch.setattr(worker, "take_trial_step", raiser(RuntimeError(NO_KERNEL)))
        return NO_KERNEL
    if request.param == "full":
        full = raiser(RuntimeError("CUDA error: out of memory\nFor debugging consider..."))
        monkeypatch.setattr(torch.cuda, "mem_get_info", full)
        return "It is full. RuntimeError: CUDA error: out of memory"
    if request.param == "crowded":
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (3 * 2**20, 2**34))
        return "3 MB free"
    threads.before_gpu_batch = raiser(RuntimeError("CUDA error: launch failure"))
    return "launch failure"


def test_auto_goes_on_without_a_bad_gpu(threads, cause):
    def said(events):
        return [event for event in events if event.startswith("Going on without cuda:0.")]

    (event,) = said(search_until(said, devices="auto"))
    assert event.endswith(f"{cause}.")
    assert threads.started.count("cpu") == 2  # the GPU's core works too


@pytest.mark.parametrize("named", ["cuda:0", "cuda,cpu"])
def test_a_bad_gpu_that_was_named_is_an_error(threads, cause, named):
    with pytest.raises(tqs.SearchError, match=cause) as caught:
        tqs.minimize("tri", 7, walltime=60, devices=named)
    assert named != "cuda:0" or caught.value.rules == []


def test_a_clusters_worker_uses_its_core_if_its_gpu_is_bad(threads, monkeypatch):
    monkeypatch.setattr(worker, "take_trial_step", raiser(RuntimeError(NO_KERNEL)))
    with ThreadPoolExecutor(1) as executor:
        events = search_until(lambda _: threads.batches["cpu"] > 3, executor=executor)
    assert sum(NO_KERNEL in event for event in events) == 1 and list(threads.batches) == ["cpu"]


@pytest.mark.parametrize("asked", ["auto", "cuda"])
@pytest.mark.parametrize("sticks", [True, False])
def test_a_clusters_worker_goes_on_with_its_core_after_a_cuda_error(
    threads, monkeypatch, asked, sticks
):
    fail, tries = raiser(RuntimeError("CUDA error: an illegal memory access")), []

    def break_down():
        tries.append(1)
        if len(tries) == 2:
            if sticks:
                monkeypatch.setattr(worker, "take_trial_step", fail)
            fail()

    threads.before_gpu_batch = break_down
    with ThreadPoolExecutor(1) as executor:
        events = search_until(
            lambda _: threads.batches.total() > 6, executor=executor, devices=asked
        )
    assert sum("illegal memory" in event for event in events) == 1
    assert not any("Lost" in event for event in events)
    assert threads.batches["cuda:0" if sticks else "cpu"] == 1


def test_cuda_insists_that_a_clusters_workers_see_a_gpu(machine):
    machine(0)
    with ThreadPoolExecutor(1) as pool, pytest.raises(tqs.SearchError, match="finds no CUDA"):
        tqs.minimize("tri", 7, executor=pool, devices="cuda")


def test_a_workers_gpu_is_current_whenever_it_calls_cuda(threads, machine, monkeypatch):
    machine(4)
    seen = []
    threads.before_gpu_batch = lambda: seen.append(threads.current)
    monkeypatch.setattr(worker, "take_trial_step", lambda _: seen.append(threads.current))
    monkeypatch.setattr(torch.cuda, "set_device", raiser(AssertionError))  # not in a caller's
    assert tqs.minimize("tri", 4, devices="cuda:2").npts == 6
    assert len(seen) > 1 and set(seen) == {torch.device("cuda:2")} and threads.current is None
    monkeypatch.setattr(worker, "assigned_device", "cuda:3")
    monkeypatch.setattr(torch.cuda, "set_device", seen.append)
    with worker.made_current(torch.device("cuda:3")):
        assert seen[-1] == torch.device("cuda:3")


TF32_IN_A_WORKER = """
import torch
from torchquad_sym.runs import executors
executors._leave_with_parent = lambda: None
torch.set_float32_matmul_precision("high")  # as a script may do when a worker imports it
executors._prepare("cpu")
print(torch.backends.cuda.matmul.allow_tf32)
"""


def test_our_workers_turn_tf32_off():
    environment = os.environ | {"TORCH_ALLOW_TF32_CUBLAS_OVERRIDE": "1"}
    printed = subprocess.check_output([sys.executable, "-c", TF32_IN_A_WORKER], env=environment)
    assert printed.split() == [b"False"]


def test_a_callers_tf32_stays_on_and_its_cost_is_told(monkeypatch):
    monkeypatch.setattr(worker, "scouting_dtype", lambda device: torch.float64)
    monkeypatch.setattr(torch, "set_float32_matmul_precision", raiser(AssertionError))
    monkeypatch.setattr(workload, "FEWEST_STEPS", 0)
    monkeypatch.setattr(workload, "SHORTEST_BATCH", 0.01)
    events = search_until(lambda events: len(events) > 2)
    assert sum("TF32 is on" in event for event in events) == 1
    with pytest.warns(UserWarning, match="tens of times slower"):
        tqs.minimize("tri", 4)


@pytest.mark.parametrize("error", [OSError(11, "No more processes"), RuntimeError("no thread")])
def test_workers_that_cannot_start_are_left_out(threads, monkeypatch, error):
    pools = [ThreadPoolExecutor(1), ThreadPoolExecutor(1)]
    monkeypatch.setattr(pools[0], "submit", raiser(error))
    monkeypatch.setattr(executors, "ProcessPoolExecutor", lambda *_: pools.pop())
    events = search_until(lambda _: threads.batches["cpu"] > 1, workers=3)
    assert any(event.startswith("Going on without 2 of 3 workers") for event in events)
    assert threads.started == ["cpu"]


def test_a_slow_worker_holds_up_no_fast_one(threads):
    released = threading.Event()
    threads.before_gpu_batch = lambda: released.wait(60)

    def enough(_):
        if threads.batches["cpu"] >= 8:  # more than the coordinator ever has out at once
            assert not threads.batches["cuda:0"] or released.is_set()
            released.set()
        return threads.batches["cuda:0"]

    search_until(enough, devices="auto")


def test_the_trial_step_passes_a_sound_device_and_fails_a_wrong_one(monkeypatch):
    worker.take_trial_step(CPU)
    monkeypatch.setattr(torch.linalg, "solve_triangular", lambda a, b, **_: b * torch.nan)
    with pytest.raises(RuntimeError, match="wrong numbers"):
        worker.take_trial_step(CPU)


@pytest.mark.parametrize(
    ("error", "recognised"),
    [
        (torch.cuda.OutOfMemoryError(), True),
        (MemoryError(), True),
        (RuntimeError("CUDA error: out of memory"), True),
        (RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate`"), True),
        (RuntimeError("cusolver error: CUSOLVER_STATUS_ALLOC_FAILED"), True),
        (RuntimeError("DefaultCPUAllocator: not enough memory: you tried to allocate 9"), True),
        (RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate"), True),
        (RuntimeError("std::bad_alloc"), True),
        (RuntimeError("CUDA error: an illegal memory access was encountered"), False),
    ],
)
def test_out_of_memory_in_any_wording_gets_a_smaller_budget(monkeypatch, error, recognised):
    budgets = []

    def run_batch(batch, device, memory):
        budgets.append(memory)
        if len(budgets) == 1:
            raise error

    monkeypatch.setattr(worker, "run_batch", run_batch)
    monkeypatch.setattr(worker, "_budgets", {})
    if recognised:
        assert "ran out of memory" in worker.work(None, "cpu").notes[0]
        assert budgets[1] == budgets[0] // 4
    else:
        with pytest.raises(RuntimeError, match="illegal"):
            worker.work(None, "cpu")


def test_a_budget_recovers_when_memory_comes_free(monkeypatch):
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 0)
    monkeypatch.setattr(torch.cuda, "mem_get_info", raiser(RuntimeError("out of memory")))
    budget = worker.MemoryBudget(GPU)
    budget.shrink()
    assert budget.bytes == 2**22
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (2**32, 2**34))
    for _ in range(100):
        budget.count_success()
    assert budget.bytes == 2**30


def test_a_small_device_runs_out_of_memory_ever_more_rarely():
    budget, falls = worker.MemoryBudget(CPU), 0
    for _ in range(2000):
        while budget.bytes > 2**22:
            budget.shrink()
            falls += 1
        budget.count_success()
    assert 3 < falls < 15


PAGE_FAULTS = """
import resource, torch
from torchquad_sym.runs.worker import keep_freed_memory

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(200):
        torch.ones(2**18)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

print(faults(), keep_freed_memory() or faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
def test_freed_memory_is_kept_under_the_setting_of_dasks_nanny():
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    printed = subprocess.check_output([sys.executable, "-c", PAGE_FAULTS], env=environment)
    before, after = map(int, printed.split())
    assert after < before / 5
