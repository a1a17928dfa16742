import math

import pytest
import torch

import torchquad_sym as tqs
from torchquad_sym.rules.cells import CELLS
from torchquad_sym.solver.space import integrals_of
from torchquad_sym.solver.span import make_span


def bump(centre, radius=0.05):
    def f(x):
        squares = (x - x.new_tensor(centre)).square().sum(1, keepdim=True) / radius**2
        return (1 - squares).clamp_min(0) ** 8

    return f


def one_and_square(x):
    return x[:, :1] ** torch.tensor([0, 2])


@pytest.mark.parametrize("background", [0, 1])
@pytest.mark.parametrize(("shape", "centre"), [("quad", [0.37, 0.59]), ("tri", [-0.61, 0.13])])
def test_a_small_bump_is_seen(shape, centre, background):
    space = tqs.Space(lambda x: background + bump(centre)(x))
    exact = background * float(CELLS[shape].volume) + math.pi * 0.05**2 / 9
    assert integrals_of(space, CELLS[shape]).values == pytest.approx(exact, rel=1e-11, abs=0)
    assert not tqs.verify(tqs.get(shape, 1), space=space)


def test_a_small_bump_is_seen_in_a_cube():
    assert not tqs.verify(
        tqs.get("hex", 1), space=tqs.Space(lambda x: 1 + bump([0.37, 0.59, 0.2])(x))
    )


def test_a_function_that_is_zero_at_every_sample_needs_its_integral():
    rule, unseen = tqs.get("quad", 1), bump([0.37, 0.59], 1e-6)
    with pytest.raises(tqs.InputError, match="Function 1 .* zero at every sample.* integrals="):
        tqs.verify(rule, space=tqs.Space(unseen))
    assert not tqs.verify(rule, space=tqs.Space(unseen, integrals=[math.pi * 1e-12 / 9]))


@pytest.mark.parametrize(
    ("integrals", "cause"),
    [
        ([1, 1 / 3], "function 1 of one_and_square is given as 1, but it is about 4.* unit cell"),
        ([4, 1.3333], "function 2 .* too few digits"),
        ([4, 2], "function 2 .* another cell"),
    ],
)
def test_wrong_integrals_are_refused(integrals, cause):
    with pytest.raises(tqs.InputError, match=cause):
        tqs.verify(tqs.get("quad", 3), space=tqs.Space(one_and_square, integrals=integrals))


def test_right_integrals_are_used_as_given():
    space = tqs.Space(one_and_square, integrals=[4, 4 / 3])
    assert integrals_of(space, CELLS["quad"]).values.tolist() == [4, 4 / 3]


@pytest.mark.parametrize(
    ("shape", "arguments", "digest"),
    [
        ("tri", [torch.exp], "0c81bc9a95bf34a5"),
        ("hex", [lambda x: (3 * x).cos() + x], "2fe55f0632647892"),
        ("quad", [torch.square, lambda x: (1 - x * x).prod(1) ** -0.5], "cb8369bbf11d2a90"),
        ("quad", [lambda x: (x[:, :1] - 0.3).abs(), None, [2.18]], "8799330b1590b8e1"),
        (
            "tri",
            [torch.square, lambda x: ((1 + x).prod(1) * -x.sum(1)) ** -0.5],
            "b1df05394ba1b5dc",
        ),
    ],
)
def test_digests_are_those_in_the_stores_of_release_0_2(shape, arguments, digest):
    assert make_span(tqs.Space(*arguments), CELLS[shape], -1).digest == digest
