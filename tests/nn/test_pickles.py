import copy
import pickle

from torchquad_sym import nn


def test_a_copy_and_a_pickle_are_the_same_layer():
    layer = nn.LearnableRule("tri", 6)
    for other in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert other.theta is not layer.theta and other.truncation() == layer.truncation()
