import copy
import pickle
from pathlib import Path

import pytest
import torch

from torchquad_sym import nn


def test_layers_that_release_0_1_0_pickled_whole_still_work():
    path = Path(__file__).parent / "data" / "layers-0.1.0.pt"
    learnable, weighted = torch.load(path, weights_only=False)
    learnable.project()
    assert learnable.truncation().item() == pytest.approx(
        nn.LearnableRule("tet", 3).truncation().item()
    )
    points, weights = weighted(lambda x: 1 + x.square().sum(-1) / 10)[:2]
    assert weights.sum().item() == pytest.approx(4 + 4 / 15) and len(points) == 8


def test_a_copy_and_a_pickle_are_the_same_layer():
    layer = nn.LearnableRule("tri", 6)
    for other in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert other.theta is not layer.theta and other.truncation() == layer.truncation()
