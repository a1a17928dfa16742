from dataclasses import dataclass
from typing import Annotated

import pytest
import typer
from typer.testing import CliRunner

from torchquad_sym import InputError
from torchquad_sym.cli import options as opt
from torchquad_sym.cli.groups import Group, with_groups
from torchquad_sym.cli.main import app


@dataclass
class Limits(Group):
    degree: opt.Degree
    walltime: opt.Walltime = 10.0
    loud: Annotated[bool, typer.Option("--loud")] = False


def test_a_group_gives_flags_and_arrives_whole():
    seen = []

    @with_groups
    def command(limits: Limits, shape: opt.Shape) -> None:
        seen.append((shape, limits))

    program = typer.Typer()
    program.command()(command)
    for arguments in ("-s tri -q 3", "-w 2h --loud -q 4 -s tet"):
        assert CliRunner().invoke(program, arguments).exit_code == 0
    assert seen == [("tri", Limits(3)), ("tet", Limits(4, 7200, True))]
    assert CliRunner().invoke(program, "-s tri").exit_code == 2


@pytest.mark.parametrize("arguments", ["--help", "find --help"])
def test_help_gives_flags_no_value(arguments):
    text = CliRunner().invoke(app, arguments).output
    assert "help" in text and "bool" not in text.lower()


def test_walltimes():
    texts = ["90", "90s", "1.5m", "90min", "2H", "1:30:00", "1d", "1e-9"]
    assert list(map(opt.parse_walltime, texts)) == [90, 90, 90, 5400, 7200, 5400, 86400, 1e-9]
    for text in ("", "h", "1:30", "1:99:00", "2 weeks", "5ms"):
        with pytest.raises(InputError, match="walltime"):
            opt.parse_walltime(text)


def test_lists_of_shapes():
    assert opt.parse_shapes("tet, triangle,tri") == ["tet", "tri"]
    assert set(opt.parse_shapes("all")) == {"line", "tri", "quad", "tet", "pri", "pyr", "hex"}
    assert opt.parse_shapes("ALL", ["tri"]) == ["tri"]
    with pytest.raises(InputError, match="'cube'"):
        opt.parse_shapes("tri,cube")
