"""The function that every executor is given, and the state that a worker keeps between calls."""

import ctypes
import os
import platform
import re
import socket
import threading
import time
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cache

import torch

from torchquad_sym.rules.cells import get_cell
from torchquad_sym.runs import devices, quotas
from torchquad_sym.search.batch import Batch, Outcome, run_batch, scouting_dtype
from torchquad_sym.search.tuning import MEMORY_BUDGET
from torchquad_sym.solver.lm import LevenbergMarquardt
from torchquad_sym.solver.residuals import LogWeights

SMALLEST_BUDGET = 2**16  # bytes
LEAST_FREE = 2**26  # bytes: a GPU with less to spare counts as full
FIRST_PATIENCE, MOST_PATIENCE = 4, 256  # batches that must succeed before a budget doubles
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h

# The wordings of CUDA and its libraries, and of the CPU's allocator on Unix and on Windows.
_OUT_OF_MEMORY = re.compile(
    r"out of memory|alloc(ation)?_failed|allocate memory|not enough memory|bad[_ ]alloc", re.I
)

TF32_NOTE = (
    "TF32 is on, so the search scouts in float64, which many GPUs run tens of times slower. "
    'Call torch.set_float32_matmul_precision("highest"), or set NVIDIA_TF32_OVERRIDE=0 for workers.'
)

assigned_device: str | None = None  # set in the processes that `LocalWorkers` starts


@dataclass
class Receipt:
    """A batch's outcome, with who ran it, for how long, and what the user should hear of."""

    outcome: Outcome
    worker: str
    pid: int
    seconds: float
    notes: list[str]


def is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError | torch.cuda.OutOfMemoryError) or (
        isinstance(error, RuntimeError) and bool(_OUT_OF_MEMORY.search(str(error)))
    )


class MemoryBudget:
    """The bytes that a batch may use on a device.

    The budget falls to a quarter when memory runs out, and doubles again after some batches have
    succeeded. Each fall doubles that wait, so that a device which is simply small rarely fails.
    """

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.bytes = self._ceiling()
        self._patience, self._successes = FIRST_PATIENCE, 0

    def _ceiling(self) -> int:
        """On a GPU, a quarter of the memory that other processes leave.

        A cgroup kills where a GPU would refuse, so a core takes at most half of its share of one.
        """
        if self.device.type != "cuda":
            return int(min(MEMORY_BUDGET, quotas.memory_limit() / (devices.usable_cores() + 1) / 2))
        try:
            free, _ = torch.cuda.mem_get_info(self.device)
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            free = LEAST_FREE
        return max((free + torch.cuda.memory_reserved(self.device)) // 4, SMALLEST_BUDGET)

    def shrink(self) -> None:
        self.bytes = max(self.bytes // 4, SMALLEST_BUDGET)
        if self._successes:
            self._patience = min(2 * self._patience, MOST_PATIENCE)
        self._successes = 0

    def count_success(self) -> None:
        self._successes += 1
        if self._successes % self._patience == 0:
            self.bytes = max(self.bytes, min(2 * self.bytes, self._ceiling()))


_budgets: dict[torch.device, MemoryBudget] = {}


@cache
def keep_freed_memory() -> None:
    """Stop glibc from handing the temporaries of each step back to the system.

    Faulting their pages in again can double the time of a step. glibc would raise both thresholds
    by itself in time, but not once `MALLOC_TRIM_THRESHOLD_` is set, as it is by Dask's nanny.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(M_TRIM_THRESHOLD, 64 * 2**20)


def made_current(device: torch.device) -> AbstractContextManager:
    """A context in which calls that name no GPU use this one, and do not start CUDA on cuda:0."""
    if device.type != "cuda":
        return nullcontext()
    if assigned_device:  # the process is ours, so it keeps the device between batches too
        torch.cuda.set_device(device)
    return torch.cuda.device(device)


def take_trial_step(device: torch.device) -> None:
    """Solve a small problem for a few steps, which raises if the device cannot do that work.

    A GPU can be visible and yet lack kernels in this build of torch, or have too old a driver.
    """
    moments = LogWeights(get_cell("tri"), 4, device)
    orbits = moments.orbits(torch.tensor([[1, 1], [1, 2]], device=device))
    state = torch.linspace(-1, 1, 12, dtype=torch.float64, device=device).view(3, 2, 2)
    solver = LevenbergMarquardt(moments, orbits, state)
    with torch.no_grad():
        solver.converge(0, 6, patience=6)
    if not (solver.norm.isfinite().all() and (solver.state != state).any()):
        raise RuntimeError("a trial step of the solver gave wrong numbers")


def probe(name: str) -> str | None:
    """Why the GPU called `name` cannot run a search, or None if it can."""
    device = torch.device(name)
    try:
        with made_current(device):
            free, _ = torch.cuda.mem_get_info(device)
            if (free := free + torch.cuda.memory_reserved(device)) < LEAST_FREE:
                return f"It is full, with {free / 2**20:.0f} MB free."
            take_trial_step(device)
    except Exception as error:
        return f"{'It is full. ' * is_out_of_memory(error)}{devices.describe(error)}"
    return None


@cache
def _own_gpu_fault() -> str | None:
    return probe("cuda:0")


def _worker_name(device: torch.device) -> str:
    name = f"{device} {socket.gethostname().partition('.')[0]}:{os.getpid()}"
    if threading.current_thread() is not threading.main_thread():
        name += f".{threading.get_native_id()}"
    return name


def work(batch: Batch, device_name: str | None) -> Receipt:
    """Run a batch on the device assigned to this process, else on the named one, else on its own.

    Its own is the first GPU that it sees, or its CPU if it sees none. "cuda" insists on seeing one.
    """
    name = assigned_device or device_name or ("cuda" if devices.gpu_count() else "cpu")
    if name != "cuda":
        return _work_on(torch.device(name), batch)
    if not devices.gpu_count():
        raise RuntimeError(f"A worker on {socket.gethostname()} finds no CUDA device")
    # We cannot restart another's worker, and one that failed each batch at once would attract
    # them all. So its CPU takes over: for good, if the error sticks and a new trial fails too.
    if not (cause := _own_gpu_fault()):
        try:
            return _work_on(torch.device("cuda:0"), batch)
        except Exception as error:
            cause = devices.describe(error)
            _own_gpu_fault.cache_clear()
    receipt = _work_on(torch.device("cpu"), batch)
    receipt.notes.append(f"Going on without cuda:0 on {receipt.worker.split()[1]}. {cause}")
    return receipt


def _work_on(device: torch.device, batch: Batch) -> Receipt:
    with made_current(device):
        return _fit_in_memory(device, batch)


def _fit_in_memory(device: torch.device, batch: Batch) -> Receipt:
    """If memory runs out, the batch is tried again with a smaller budget."""
    began = time.monotonic()
    name = _worker_name(device)
    keep_freed_memory()
    if device not in _budgets:
        _budgets[device] = MemoryBudget(device)
    budget, shrunk = _budgets[device], False
    while True:
        try:
            with torch.inference_mode(False), torch.no_grad():
                outcome = run_batch(batch, device, budget.bytes)
            with torch.autocast(device.type, enabled=False):
                notes = [] if scouting_dtype(device) == torch.float32 else [TF32_NOTE]
            break
        except Exception as error:
            if not is_out_of_memory(error) or budget.bytes <= SMALLEST_BUDGET:
                raise
        budget.shrink()
        shrunk = True
        if device.type == "cuda":  # cuBLAS and cuSOLVER cannot use what torch has cached
            torch.cuda.empty_cache()
    if shrunk:
        notes.append(f"{name} ran out of memory; batches now fit {budget.bytes / 2**20:.3g} MB")
    budget.count_success()
    return Receipt(outcome, name, os.getpid(), time.monotonic() - began, notes)
