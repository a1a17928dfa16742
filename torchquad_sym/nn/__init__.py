"""Rules as differentiable PyTorch layers."""

from torchquad_sym.nn.adaptive import AdaptiveQuadrature, AdaptiveResult
from torchquad_sym.nn.facets import FacetQuadrature
from torchquad_sym.nn.geometry import Tabulation
from torchquad_sym.nn.learnable import LearnableRule
from torchquad_sym.nn.quadrature import Quadrature
from torchquad_sym.nn.weighted import WeightedRule

__all__ = [
    "AdaptiveQuadrature",
    "AdaptiveResult",
    "FacetQuadrature",
    "LearnableRule",
    "Quadrature",
    "Tabulation",
    "WeightedRule",
]
