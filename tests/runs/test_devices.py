import pytest

from torchquad_sym import InputError
from torchquad_sym.runs import devices, executors
from torchquad_sym.runs.api import means

FOUR = ["cuda:0", "cuda:1", "cuda:2", "cuda:3"]


@pytest.fixture
def machine(monkeypatch):
    monkeypatch.setattr(devices, "usable_cores", lambda: 6)
    return lambda gpus: monkeypatch.setattr(devices, "gpu_count", lambda: gpus)


@pytest.mark.parametrize(
    ("gpus", "asked", "workers", "chosen"),
    [
        (0, "auto", None, ["cpu"] * 6),
        (0, "cpu", 2, ["cpu"] * 2),
        (1, "auto", None, ["cuda:0"]),
        (1, "auto", 3, ["cpu"] * 3),
        (4, "auto", None, FOUR),
        (4, "cuda", None, FOUR),
        (4, "cuda:3, cuda:1,cuda:3", None, ["cuda:3", "cuda:1"]),
        (4, ["cuda", "cpu"], None, [*FOUR, "cpu", "cpu"]),
        (4, "cpu", None, ["cpu"] * 6),
    ],
)
def test_choice(machine, gpus, asked, workers, chosen):
    machine(gpus)
    assert devices.choose_devices(asked, workers) == chosen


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


@pytest.mark.parametrize(
    ("gpus", "here", "spawned"), [(0, "cpu", ["cpu"] * 6), (1, "cuda:0", []), (4, "cpu", FOUR)]
)
def test_each_device_gets_one_process_and_none_at_first(machine, monkeypatch, gpus, here, spawned):
    started = []

    class Starting:
        alive, ready = True, executors.Future()

        def __init__(self, device):
            started.append(device)

        def stop(self):
            pass

    machine(gpus)
    monkeypatch.setattr(executors, "_Slot", Starting)
    with means("auto", None, None, None) as (executor, device, _):
        assert executor.submit(abs, -1).result() == 1 and started == []
        monkeypatch.setattr(executors, "HEAD_START", -1)
        assert executor.submit(abs, -2).result() == 2
    assert (device, started) == (here, spawned)
