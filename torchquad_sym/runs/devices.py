"""Which devices a search uses. torch is imported only to count GPUs."""

import os
import re
from collections.abc import Sequence

from torchquad_sym.errors import InputError
from torchquad_sym.rules.limits import whole

MAX_WORKERS = 1024


def gpu_count() -> int:
    import torch

    return torch.cuda.device_count() if torch.cuda.is_available() else 0


def usable_cores() -> int:
    """The cores that this process may run on, which a batch system may have narrowed."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def choose_devices(devices: str | Sequence[str], workers: int | None) -> list[str]:
    """One device for each worker. `workers` counts the CPU's: by default, every usable core."""
    names = devices.split(",") if isinstance(devices, str) else map(str, devices)
    names = [name.strip().lower() for name in names]
    if workers is not None:
        workers = whole("number of workers", workers, 1, MAX_WORKERS)
    if "mps" in names:
        raise InputError("The mps device has no float64, which the solver needs. Use cpu.")
    if names == ["auto"]:
        names = ["cuda" if workers is None and gpu_count() else "cpu"]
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
