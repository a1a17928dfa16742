"""Which devices a search uses. torch is imported only to count GPUs."""

import os
import re
import sys
from collections.abc import Sequence
from concurrent.futures import CancelledError
from math import ceil

from torchquad_sym.errors import InputError
from torchquad_sym.rules.limits import whole
from torchquad_sym.runs.quotas import cpu_quota, memory_limit

MAX_WORKERS = 1024
WORKER_BYTES = 600 * 2**20  # half for torch, and half for a batch


def describe(error: BaseException) -> str:
    """An error's type and first line, as a sentence. CUDA's go on with advice for debugging."""
    if isinstance(error, CancelledError):
        return "The executor cancelled the work, as it does when it or its scheduler stops."
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line}".rstrip(":. ") + "."


def gpu_count() -> int:
    """The visible GPUs, whether or not they work. Counting them does not start CUDA."""
    import torch

    return torch.cuda.device_count()


def turn_tf32_off() -> None:
    """Keep every bit of float32 products. This is only for processes that are ours."""
    os.environ["TORCH_ALLOW_TF32_CUBLAS_OVERRIDE"] = os.environ["NVIDIA_TF32_OVERRIDE"] = "0"
    if torch := sys.modules.get("torch"):  # too late for the first of those variables
        torch.set_float32_matmul_precision("highest")


def usable_cores() -> int:
    """The cores that this process may keep busy, which a container or a batch system may narrow."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    in_memory = memory_limit() / WORKER_BYTES - 1  # one is the coordinator
    return max(int(min(ceil(min(cores or 1, cpu_quota())), in_memory)), 1)


def all_devices() -> list[str]:
    """What `auto` stands for: every GPU, and each core that is not needed to drive one."""
    gpus = gpu_count()
    return [f"cuda:{index}" for index in range(gpus)] + ["cpu"] * (usable_cores() - gpus)


def choose_devices(devices: str | Sequence[str], workers: int | None) -> list[str] | None:
    """One device for each worker, or None for `auto`, which is settled once a search has run long.

    `workers` counts the CPU's processes: by default, one for each core that drives no GPU.
    """
    names = devices.split(",") if isinstance(devices, str) else map(str, devices)
    names = [name.strip().lower() for name in names]
    if workers is not None:
        workers = whole("number of workers", workers, 1, MAX_WORKERS)
    if "mps" in names:
        raise InputError("The mps device has no float64, which the solver needs. Use cpu.")
    if names == ["auto"]:
        return None if workers is None else ["cpu"] * workers
    if unknown := [n for n in names or [""] if not re.fullmatch(r"cpu|cuda(:\d{1,4})?", n)]:
        raise InputError(
            f"Unknown device {unknown[0]!r}. Use auto, cpu, cuda, or a list like cuda:0,cuda:1."
        )
    chosen: list[str] = []
    for name in dict.fromkeys(names):
        if name == "cpu":
            continue
        if not (gpus := gpu_count()):
            raise InputError(f"{name} was asked for, but torch finds no CUDA device. Use cpu.")
        indices = range(gpus) if name == "cuda" else [int(name.partition(":")[2])]
        if indices[-1] >= gpus:
            raise InputError(f"There is no {name}: the last GPU here is cuda:{gpus - 1}.")
        chosen += [f"cuda:{index}" for index in indices if f"cuda:{index}" not in chosen]
    if "cpu" in names:
        return chosen + ["cpu"] * (workers or max(usable_cores() - len(chosen), 1))
    if workers is not None:
        raise InputError("The number of workers counts CPU processes: add cpu to the devices.")
    return chosen
