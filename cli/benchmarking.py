"""The bench command."""

import json
from dataclasses import asdict
from typing import Annotated

from typer import Option

from torchquad_sym.errors import SearchError

from . import options as opt
from .listing import print_table
from .streams import note

Report = Annotated[
    str | None,
    Option("--output", "-o", metavar="FILE", help="Write a report in JSON, which you can send us."),
]


def bench(
    shape: opt.Shape = "pyr",
    degree: opt.Degree = 12,
    walltime: opt.Walltime = 55.0,
    devices: Annotated[
        str, Option(help="auto (every GPU), cpu, cuda, or a list like cuda:0,cuda:1.")
    ] = "auto",
    path: Report = None,
) -> None:
    """Check and time each GPU beside one CPU core, and suggest a --batch."""
    from torchquad_sym.formats.writing.files import check_writable, write_file
    from torchquad_sym.rules.cells import searchable_cell
    from torchquad_sym.rules.spec import specify
    from torchquad_sym.runs.devices import all_devices, choose_devices, turn_tf32_off
    from torchquad_sym.search.problem import Problem, check_walltime

    turn_tf32_off()
    cell, seconds = searchable_cell(shape), check_walltime(walltime)
    problem, named = Problem(specify(shape, degree)), choose_devices(devices, None)
    if path is not None:
        check_writable(path)

    from torchquad_sym.runs.benchmark import describe_machine, examine, suggested, time_devices

    gpus = [examine(name) for name in named or all_devices() if name != "cpu"]
    for gpu in gpus:
        if gpu.fault and named and path is None:
            raise SearchError(f"Cannot use {gpu.device}. {gpu.fault}")
    note(f"Timing minimize on a {cell.name} at degree {degree} for about {seconds:.0f} s.")
    if path is None:
        note("With -o bench.json, this command writes a report that you can send us.")
    timings = list(time_devices(problem, gpus, seconds))
    if path is not None:
        report = describe_machine() | {
            "gpus": [asdict(gpu) for gpu in gpus],
            "search": {"shape": cell.shape, "degree": degree, "walltime": seconds},
            "timings": [timing._asdict() for timing in timings],
        }
        write_file(path, f"{json.dumps(report, indent=1)}\n".encode())
        note(f"Wrote the report to {path}.")
    core = max(next(timing.rate for timing in timings if timing.default), 1e-9)
    rows = [
        (t.device, t.batch, f"{t.rate:,.0f}", f"{t.rate / core:.2f}", "default" * t.default)
        for t in timings
    ]
    print_table(("device", "batch", "starts a second", "cores", ""), rows)
    for device in dict.fromkeys(timing.device for timing in timings):
        best = suggested([timing for timing in timings if timing.device == device])
        print(
            f"For {device} try --batch {best.batch}, which is worth {best.rate / core:.1f} cores."
        )
    for gpu in gpus:
        if gpu.fault:
            note(f"Cannot use {gpu.device}. {gpu.fault}")
        else:
            print(f"{gpu.device} {'agrees' if gpu.agrees else 'does not agree'} with the CPU.")
    if failed := [gpu.device for gpu in gpus if gpu.agrees is False or (named and gpu.fault)]:
        raise SearchError(f"The check failed on {', '.join(failed)}.")
