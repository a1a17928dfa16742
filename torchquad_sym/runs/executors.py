"""Executors for one machine, and the connection to a Dask cluster."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from multiprocessing.context import SpawnContext, SpawnProcess
from pathlib import Path
from typing import Any

from torchquad_sym.errors import InputError, SearchError

HEAD_START = 1.0  # seconds of search in this process before others compete with it for cores
FAILED_STARTS = 3
CONNECT_SECONDS = 10


class Inline(Executor):
    """Runs each call at once, in the caller's thread."""

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        future: Future = Future()
        try:
            future.set_result(fn(*args, **kwargs))
        except Exception as error:
            future.set_exception(error)
        return future


def _leave_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent
    parent.join()
    os._exit(1)


def _prepare(device: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the coordinator's to handle
    threading.Thread(target=_leave_with_parent, daemon=True).start()
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    import torch

    from torchquad_sym.runs import worker

    torch.set_num_threads(1)
    worker.assigned_device = device


class _Slot(SpawnContext):
    """One process on one device. It has a pool to itself, so that its death breaks no other."""

    def __init__(self, device: str) -> None:
        self.device = device
        self.processes: list[SpawnProcess] = []
        self.running: list[Future] = []
        self.pool = ProcessPoolExecutor(1, self)
        # A child inherits this mask, so that Ctrl-C cannot reach it while it starts.
        with _sigint_blocked():
            self.ready = self.pool.submit(_prepare, device)

    def Process(self, *args: Any, **kwargs: Any) -> SpawnProcess:  # type: ignore[override]
        """The pool makes its process here, which is the one public way to get hold of it."""
        self.processes.append(SpawnProcess(*args, **kwargs))
        return self.processes[-1]

    @property
    def alive(self) -> bool:
        failed = self.ready.done() and self.ready.exception()
        return not failed and all(process.is_alive() for process in self.processes)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        """A future that cannot be cancelled: a pool that dies with one prints a traceback."""
        future: Future = Future()
        future.set_running_or_notify_cancel()

        def relay(done: Future) -> None:
            if error := done.exception():
                future.set_exception(error)
            else:
                future.set_result(done.result())

        self.pool.submit(fn, *args, **kwargs).add_done_callback(relay)
        self.running.append(future)
        return future

    def stop(self) -> None:
        for process in self.processes:
            process.kill()
        self.pool.shutdown()


@contextmanager
def _sigint_blocked() -> Iterator[None]:
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class LocalWorkers(Inline):
    """One spawned process a device, each replaced if it dies.

    A process takes seconds to import torch. Calls run inline until one is ready, so a short
    search never waits for them, and the shortest never starts any.
    """

    def __init__(self, devices: Sequence[str]) -> None:
        self._devices = devices
        self._slots: list[_Slot] = []
        self._began: float | None = None
        self._failed_starts = 0

    def _ready(self) -> list[_Slot]:
        self._began = self._began or time.monotonic()
        if time.monotonic() > self._began + HEAD_START:
            for device in self._devices[len(self._slots) :]:
                self._slots.append(_Slot(device))
        for index, slot in enumerate(self._slots):
            if slot.alive:
                continue
            slot.stop()
            if error := slot.ready.exception():
                self._failed_starts += 1
                if self._failed_starts > FAILED_STARTS * len(self._devices):
                    raise SearchError(
                        f"Worker processes fail to start: {error} A script that uses them must "
                        'keep its own work under `if __name__ == "__main__":`.'
                    )
            self._slots[index] = _Slot(slot.device)
        return [slot for slot in self._slots if slot.ready.done()]

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        ready = self._ready()
        for slot in ready:
            slot.running = [future for future in slot.running if not future.done()]
        for slot in sorted(ready, key=lambda slot: len(slot.running)):
            with suppress(BrokenExecutor):
                return slot.submit(fn, *args, **kwargs)
        return super().submit(fn, *args, **kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        while self._slots:
            self._slots.pop().stop()


@contextmanager
def cluster(scheduler: str) -> Iterator[Executor]:
    """The executor of a Dask scheduler, given its address or its scheduler file."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "A scheduler needs Dask. Install this package with its [cluster] extra."
        ) from None
    is_file = Path(scheduler).is_file()
    if not is_file and ":" not in scheduler:
        raise InputError(
            f"{scheduler!r} is neither a scheduler file nor an address like host:8786."
        )
    try:
        where = {"scheduler_file" if is_file else "address": scheduler}
        client = Client(**where, timeout=CONNECT_SECONDS, set_as_default=False)
    except Exception as error:
        raise InputError(f"Cannot reach the Dask scheduler {scheduler}: {error}") from None
    with client:
        yield client.get_executor(pure=False)
