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
from torchquad_sym.runs.devices import all_devices, describe, turn_tf32_off, usable_cores
from torchquad_sym.runs.quotas import allow_open_files, sparing_files

HEAD_START = 1.0  # seconds of search in this process before others compete with it for cores
FAILED_STARTS = 3  # for each device
GPU_ATTEMPTS = 3  # processes in a row that may fail on one GPU
PROVEN = 10  # batches, after which a process's failure is no longer one of a row
CONNECT_SECONDS = 10
OWN_FILES, WORKER_FILES = 256, 16  # open files to allow for: ours, and each worker's pipes


class GpuFailure(RuntimeError):
    """A call failed in the process of a GPU, which `LocalWorkers` will restart or give up."""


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


def _prepare(device: str) -> str | None:
    """Set up a worker process, and return why its device cannot be used, if it cannot."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the coordinator's to handle
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_SETMASK, [])
    threading.Thread(target=_leave_with_parent, daemon=True).start()
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    import torch

    from torchquad_sym.runs import worker

    torch.set_num_threads(1)
    turn_tf32_off()
    worker.assigned_device = device
    return None if device == "cpu" else worker.probe(device)


class _Slot(SpawnContext):
    """One process on one device. It has a pool to itself, so that its death breaks no other."""

    def __init__(self, device: str, attempt: int = 1) -> None:
        self.device, self.attempt = device, attempt
        self.delivered = 0
        self.gpu_error: str | None = None  # after one, CUDA may be unusable in this process
        self.processes: list[SpawnProcess] = []
        self.running: list[Future] = []
        self.pool = ProcessPoolExecutor(1, self)
        # No signal may cut a start short. The child inherits the mask, until it is prepared.
        try:
            with _signals_blocked():
                self.started = self.pool.submit(_prepare, device)
        except BaseException:
            self.stop()
            raise

    def Process(self, *args: Any, **kwargs: Any) -> SpawnProcess:  # type: ignore[override]
        """The pool makes its process here, which is the one public way to get hold of it."""
        self.processes.append(SpawnProcess(*args, **kwargs))
        return self.processes[-1]

    @property
    def refusal(self) -> str | None:
        """Why the process could not start on its device."""
        if not self.started.done():
            return None
        error = self.started.exception()
        return describe(error) if error else self.started.result()

    @property
    def failed(self) -> bool:
        alive = all(process.is_alive() for process in self.processes)
        return bool(self.refusal or self.gpu_error or not alive)

    @property
    def ready(self) -> bool:
        return self.started.done() and not self.refusal

    @property
    def load(self) -> int:
        """The calls that it has yet to finish."""
        self.running = [future for future in self.running if not future.done()]
        return len(self.running)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        """A future that cannot be cancelled: a pool that dies with one prints a traceback."""
        future: Future = Future()
        future.set_running_or_notify_cancel()

        def relay(done: Future) -> None:
            if not (error := done.exception()):
                self.delivered += 1
                future.set_result(done.result())
            elif self.device == "cpu":
                future.set_exception(error)
            else:
                self.gpu_error = self.gpu_error or describe(error)
                future.set_exception(GpuFailure(f"On {self.device}: {self.gpu_error}"))

        self.pool.submit(fn, *args, **kwargs).add_done_callback(relay)
        self.running.append(future)
        return future

    def stop(self) -> None:
        while self.processes:  # a process gives back its pipes once it is forgotten
            if (process := self.processes.pop()).pid:
                process.kill()
        with suppress(RuntimeError):  # the pool's thread may have failed to start
            self.pool.shutdown()


@contextmanager
def _signals_blocked() -> Iterator[None]:
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class LocalWorkers(Inline):
    """One spawned process a device, each replaced if it dies.

    A process takes seconds to import torch and to try its GPU. Calls run inline until one is
    ready, so a short search never waits for them, and the shortest never starts any.

    A GPU among `devices` that fails is an error. With None for `devices` the whole machine is
    used, and a GPU that fails is left out, with the reason in `notes`. So are the processes that
    the system refuses to start.
    """

    def __init__(self, devices: Sequence[str] | None) -> None:
        self.notes: list[str] = []
        self._devices = devices
        self._slots: list[_Slot] = []
        self._began: float | None = None
        self._launched = False
        self._failed_starts = 0

    @property
    def pids(self) -> set[int | None]:
        """The processes that take calls just now."""
        ready = (slot for slot in self._slots if slot.ready)
        return {process.pid for slot in ready for process in slot.processes} or {os.getpid()}

    @property
    def size(self) -> int:
        """The calls that can run at once just now."""
        return max(sum(slot.ready for slot in self._slots), 1)

    def tend(self) -> None:
        """Start the processes once the head start is over, and replace those that have failed."""
        self._began = self._began or time.monotonic()
        if not self._launched and time.monotonic() > self._began + HEAD_START:
            self._launch()
        for slot in [slot for slot in self._slots if slot.failed]:
            self._replace(slot)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        """Pass a call to the process with the shortest queue, so that faster ones get more."""
        self.tend()
        for slot in sorted((s for s in self._slots if s.ready), key=lambda slot: slot.load):
            with suppress(BrokenExecutor):
                return slot.submit(fn, *args, **kwargs)
        return super().submit(fn, *args, **kwargs)

    def _launch(self) -> None:
        self._launched = True
        devices = self._devices or all_devices()
        if self._devices or devices != ["cpu"]:  # a lone core is best left to this process
            allow_open_files(OWN_FILES + WORKER_FILES * len(devices))
            self._start(devices)

    def _start(self, devices: Sequence[str], attempt: int = 1) -> None:
        """Start a process for each device, until the system has no more files or processes."""
        wanted = len(self._slots) + len(devices)
        try:
            with sparing_files():
                for device in devices:
                    self._slots.append(_Slot(device, attempt))
        except (OSError, RuntimeError) as error:
            self.notes.append(
                f"Going on without {wanted - len(self._slots)} of {wanted} workers, which could "
                f"not start. {describe(error)} See `ulimit -n` and `ulimit -u`."
            )

    def _replace(self, slot: _Slot) -> None:
        """Start another process in place of a failed one, on a core if its GPU is of no use."""
        slot.stop()
        self._slots.remove(slot)
        attempt = 1 if slot.delivered >= PROVEN else slot.attempt + 1
        if slot.started.exception():
            self._failed_starts += 1
            if self._failed_starts > FAILED_STARTS * (len(self._slots) + 1):
                raise SearchError(
                    f"Worker processes fail to start. {slot.refusal} A script that uses them must "
                    'keep its own work under `if __name__ == "__main__":`.'
                )
        elif slot.refusal:
            attempt = GPU_ATTEMPTS + 1
        if slot.device == "cpu" or attempt <= GPU_ATTEMPTS:
            self._start([slot.device], attempt)
            return
        cause = slot.refusal or slot.gpu_error or "Its process keeps dying."
        if self._devices:
            raise SearchError(f"Cannot use {slot.device}. {cause}")
        self.notes.append(f"Going on without {slot.device}. {cause}")
        if len(self._slots) < usable_cores():
            self._start(["cpu"])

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
