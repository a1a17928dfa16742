"""The bench command."""

from typing import Annotated

from typer import Option

from . import options as opt
from .listing import print_table
from .streams import note


def bench(
    shape: opt.Shape = "pyr",
    degree: opt.Degree = 12,
    walltime: opt.Walltime = 55.0,
    devices: Annotated[
        str, Option(help="auto (every GPU), cpu, cuda, or a list like cuda:0,cuda:1.")
    ] = "auto",
) -> None:
    """Time a fixed search on each GPU beside one CPU core, and suggest a --batch."""
    from torchquad_sym.rules.cells import searchable_cell
    from torchquad_sym.rules.spec import specify
    from torchquad_sym.runs.devices import all_devices, choose_devices
    from torchquad_sym.runs.resources import check_device
    from torchquad_sym.search.problem import Problem, check_walltime

    cell, seconds = searchable_cell(shape), check_walltime(walltime)
    problem, named = Problem(specify(shape, degree)), choose_devices(devices, None)

    from torchquad_sym.runs.benchmark import suggested, time_devices
    from torchquad_sym.runs.worker import probe

    gpus = []
    for name in (name for name in named or all_devices() if name != "cpu"):
        if not named and (cause := probe(name)):
            note(f"Going on without {name}. {cause}")
        else:
            gpus.append(check_device(name))
    note(f"Timing minimize on a {cell.name} at degree {degree} for about {seconds:.0f} s.")
    timings = list(time_devices(problem, gpus, seconds))
    core = max(next(timing.rate for timing in timings if timing.default), 1e-9)
    rows = [
        (t.device, t.batch, f"{t.rate:,.0f}", f"{t.rate / core:.2f}", "default" * t.default)
        for t in timings
    ]
    print_table(("device", "batch", "starts a second", "cores", ""), rows)
    for device in ["cpu", *gpus]:
        best = suggested([timing for timing in timings if timing.device == device])
        print(
            f"For {device} try --batch {best.batch}, which is worth {best.rate / core:.1f} cores."
        )
