"""Where a search runs and where it is kept: the workers, and the store."""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import TYPE_CHECKING, NamedTuple

from torchquad_sym.errors import InputError, SearchError, SearchInterrupted
from torchquad_sym.rules.rule import Rule
from torchquad_sym.runs.devices import choose_devices
from torchquad_sym.runs.executors import Inline, LocalWorkers
from torchquad_sym.storage.store import Store

if TYPE_CHECKING:
    from torchquad_sym.runs.workforce import Workforce

Devices = str | Sequence[str] | None
PathLike = str | os.PathLike[str]


class Resources(NamedTuple):
    """Where a search runs, and where it is kept."""

    workforce: "Workforce"
    store: Store | None
    found: list[Rule]  # a search leaves its rules here as it ends, for any exception to carry


def _executor_device(devices: Devices, workers: int | None) -> str | None:
    """The device for the workers of a user's executor. None leaves the choice to each."""
    if workers is not None or devices not in (None, "auto", "cpu", "cuda"):
        raise InputError(
            "An executor or a scheduler brings its own workers, each with its own device. "
            "Leave out the workers, and limit the devices to auto, cpu or cuda."
        )
    return str(devices) if devices in ("cpu", "cuda") else None


@contextmanager
def _carrying_rules() -> Iterator[list[Rule]]:
    """A list that becomes the `rules` of whatever exception leaves this context."""
    rules: list[Rule] = []
    try:
        yield rules
    except KeyboardInterrupt:
        raise SearchInterrupted(rules) from None
    except BaseException as error:
        with suppress(AttributeError):  # a user's exception may be frozen
            error.rules = rules  # type: ignore[attr-defined]
        raise


@contextmanager
def open_resources(
    devices: Devices, workers: int | None, executor: Executor | None, store: PathLike | None
) -> Iterator[Resources]:
    """Open the store and set up the workers. No process outlives this context."""
    with _carrying_rules() as found, ExitStack() as stack:
        opened = None if store is None else stack.enter_context(closing(Store(store, create=True)))
        if executor is not None:
            device = _executor_device(devices, workers)
        elif devices is None and workers is None:
            executor, device = Inline(), "cpu"
        else:
            chosen = choose_devices("cpu" if devices is None else devices, workers)
            if chosen and len(chosen) == 1:
                executor, device = Inline(), check_device(chosen[0])
            else:  # the first batches run on this process's core, while the workers start
                executor, device = stack.enter_context(LocalWorkers(chosen)), "cpu"
        from torchquad_sym.runs.workforce import Workforce

        yield Resources(Workforce(executor, device), opened, found)


def check_device(name: str) -> str:
    from torchquad_sym.runs.worker import probe

    if name != "cpu" and (cause := probe(name)):
        raise SearchError(f"Cannot use {name}. {cause}")
    return name
