"""Fully symmetric, positive, interior quadrature rules for finite elements.

The names below, `torchquad_sym.nn` and the command line are the public API. Each is imported on
first use, so that reading a rule does not wait for torch, nor `--help` for numpy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchquad_sym.errors import ConvergenceError, InputError, SearchError, SearchInterrupted
from torchquad_sym.version import __version__

if TYPE_CHECKING:
    from torchquad_sym.catalogue.lookup import get as get
    from torchquad_sym.formats.writing.saving import dumps as dumps
    from torchquad_sym.formats.writing.saving import save as save
    from torchquad_sym.plots.figures import plot as plot
    from torchquad_sym.rules.refinement import refine as refine
    from torchquad_sym.rules.rule import Rule as Rule
    from torchquad_sym.rules.verification import Report as Report
    from torchquad_sym.rules.verification import verify as verify
    from torchquad_sym.runs.api import find as find
    from torchquad_sym.runs.api import minimize as minimize
    from torchquad_sym.runs.progress import Progress as Progress
    from torchquad_sym.runs.sweeping import sweep as sweep
    from torchquad_sym.search.decomposition import decompositions as decompositions
    from torchquad_sym.search.polish import polish as polish
    from torchquad_sym.solver.space import Space as Space
    from torchquad_sym.storage.loading import load as load

_HOMES = {
    "Progress": "runs.progress",
    "Report": "rules.verification",
    "Rule": "rules.rule",
    "Space": "solver.space",
    "decompositions": "search.decomposition",
    "dumps": "formats.writing.saving",
    "find": "runs.api",
    "get": "catalogue.lookup",
    "load": "storage.loading",
    "minimize": "runs.api",
    "plot": "plots.figures",
    "polish": "search.polish",
    "refine": "rules.refinement",
    "save": "formats.writing.saving",
    "sweep": "runs.sweeping",
    "verify": "rules.verification",
}
__all__ = ["ConvergenceError", "InputError", "SearchError", "SearchInterrupted", "__version__"]
__all__ += _HOMES


def __getattr__(name: str) -> Any:
    if name == "nn":
        return import_module(f"{__name__}.nn")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "nn"]
