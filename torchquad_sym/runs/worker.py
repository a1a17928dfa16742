"""The function that every executor is given, and the state that a worker keeps between calls."""

import os
import socket
import threading
import time
from dataclasses import dataclass
from functools import cache

import torch

from torchquad_sym.search.batch import Batch, Outcome, run_batch
from torchquad_sym.search.tuning import MEMORY_BUDGET

SMALLEST_BUDGET = 2**16

assigned_device: str | None = None  # set in the processes that `LocalWorkers` starts
_budgets: dict[torch.device, int] = {}


@dataclass
class Receipt:
    outcome: Outcome
    worker: str
    seconds: float
    notes: list[str]


@cache
def _keep_freed_memory() -> None:
    """glibc hands large blocks back to the system until it has seen a larger one freed.

    Without this, page faults on the temporaries of each step can double its time.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def _out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError | torch.cuda.OutOfMemoryError) or (
        isinstance(error, RuntimeError) and "allocate memory" in str(error)
    )


def work(batch: Batch, device_name: str | None) -> Receipt:
    """Run a batch on the named device, else on the worker's own, else on its GPU if it has one."""
    began = time.monotonic()
    default = "cuda:0" if torch.cuda.is_available() else "cpu"
    device = torch.device(assigned_device or device_name or default)
    name = f"{device} {socket.gethostname().partition('.')[0]}:{os.getpid()}"
    if threading.current_thread() is not threading.main_thread():
        name += f".{threading.get_native_id()}"
    _keep_freed_memory()
    if device not in _budgets:
        on_gpu = device.type == "cuda"
        _budgets[device] = torch.cuda.mem_get_info(device)[0] // 4 if on_gpu else MEMORY_BUDGET
    notes: list[str] = []
    while True:
        try:
            with torch.inference_mode(False), torch.no_grad():
                outcome = run_batch(batch, device, _budgets[device])
            return Receipt(outcome, name, time.monotonic() - began, notes)
        except Exception as error:
            if not _out_of_memory(error) or _budgets[device] <= SMALLEST_BUDGET:
                raise
        _budgets[device] //= 4
        batch.members = []
        notes = [f"{name} ran out of memory; batches now fit {_budgets[device] / 2**20:.3g} MB"]
