import json
import socket
from contextlib import nullcontext
from types import SimpleNamespace

import pytest
import torch

import torchquad_sym as tqs
from torchquad_sym.cli.benchmarking import bench
from torchquad_sym.runs import benchmark, devices
from torchquad_sym.runs.benchmark import Timing, suggested


def test_bench_times_a_core_suggests_one_of_its_batches_and_reports(run, tmp_path):
    result = run(f"bench -s tri -q 12 -w 1 --devices cpu -o {tmp_path}/bench.json")
    _, *rows, advice = result.stdout.splitlines()
    assert result.returncode == 0 and sum("default" in row for row in rows) == 1
    assert advice.split()[4].rstrip(",") in [row.split()[1] for row in rows]
    text = (tmp_path / "bench.json").read_text()
    report = json.loads(text)
    assert (report["format"], report["version"]) == ("torchquad-sym-bench", 1)
    assert report["versions"]["torch"] == torch.__version__
    assert [f"{t['rate']:,.0f}" for t in report["timings"]] == [row.split()[2] for row in rows]
    assert f'"{socket.gethostname()}"' not in text


def test_the_report_tells_sound_wrong_and_failing_gpus_apart(monkeypatch, tmp_path):
    def one_step(problem, device, dtype, on_cpu=benchmark._one_step):
        """The second GPU keeps ten bits in float32, as TF32 does."""
        results = on_cpu(problem, torch.device("cpu"), dtype)
        rounds = device.index == 1 and dtype == torch.float32
        return [x.astype("float16") if rounds else x for x in results]

    def timed(batch, device, width, seconds):
        if device == "cuda:2" and width > 256:
            raise RuntimeError("CUDA error: launch failure")
        return Timing(device, width, 100.0)

    card = SimpleNamespace(name="Mock", major=8, minor=0, total_memory=2**35)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda name: card)
    monkeypatch.setattr(torch.cuda, "device", nullcontext)
    monkeypatch.setattr(devices, "gpu_count", lambda: 4)
    monkeypatch.setattr(devices, "turn_tf32_off", lambda: None)
    monkeypatch.setattr(benchmark, "probe", {"cuda:3": "It is full."}.get)
    monkeypatch.setattr(benchmark, "_one_step", one_step)
    monkeypatch.setattr(benchmark, "_time", timed)
    with pytest.raises(tqs.SearchError, match="failed on cuda:1.$"):
        bench("tri", 8, 1.0, "auto", str(tmp_path / "bench.json"))
    report = json.loads((tmp_path / "bench.json").read_text())
    sound, wrong, failing, full = report["gpus"]
    assert (sound["agrees"], sound["fault"], sound["model"]) == (True, None, "Mock, sm_80, 32 GB")
    assert wrong["agrees"] is False and "launch failure" in failing["fault"]
    timed_on = [timing["device"] for timing in report["timings"]]
    assert full["fault"] and [timed_on.count(f"cuda:{k}") for k in range(4)] == [5, 5, 1, 0]
    with pytest.raises(tqs.SearchError, match="Cannot use cuda:3. It is full"):
        bench("tri", 8, 1.0, "cuda:3")


def test_the_narrowest_batch_that_is_nearly_the_fastest_is_suggested():
    rates = {256: 10, 1024: 50, 4096: 95, 16384: 100}
    assert suggested([Timing("cuda:0", *pair) for pair in rates.items()]).batch == 4096
