"""Solving a batch a few steps at a time, so that it can be refilled as its members finish."""

import time
from collections.abc import Sequence

import torch

from torchquad_sym.search import tuning
from torchquad_sym.search.candidate import Candidate, Flight
from torchquad_sym.solver.conversion import pad, unpad
from torchquad_sym.solver.lm import LevenbergMarquardt
from torchquad_sym.solver.residuals import Moments


def member_bytes(moments: Moments, orbits: int) -> int:
    """A bound on the memory that one member of a batch takes."""
    m, terms = moments.basis.size, moments.basis.terms
    return 8 * (orbits * (12 * terms + 28 * m + 4 * moments.degree + 400) + 3 * m * m)


def advance(
    moments: Moments, members: Sequence[Candidate], deadline: float
) -> tuple[list[Candidate], list[Candidate]]:
    """Take a few steps. Returns the members that go on, and those solved or given up."""
    kinds, state = pad(members, moments.device)
    loop = LevenbergMarquardt(moments, moments.orbits(kinds), state)
    loop.current = pad([member.flight or member for member in members], moments.device)[1]
    fresh = (torch.inf, torch.inf, loop.FIRST_DAMPING)
    scalars = [(m.residual, *m.flight[2:4]) if m.flight else fresh for m in members]
    loop.norm, loop.last, loop.damping = state.new_tensor(scalars).T
    for _ in range(tuning.PERIOD):
        loop.step()
        if time.monotonic() > deadline:
            break

    going: list[Candidate] = []
    done: list[Candidate] = []
    scalars = torch.stack([loop.norm, loop.last, loop.damping], 1).tolist()
    for member, best, current, (norm, last, damping) in zip(
        members, unpad(members, loop.state), unpad(members, loop.current), scalars
    ):
        history = (*(member.flight.history if member.flight else ()), norm)
        member.state, member.residual = best.state, norm
        gaining = len(history) <= tuning.WINDOW or norm < tuning.GAIN * history[-1 - tuning.WINDOW]
        goes_on = gaining and not member.exact and len(history) < tuning.MOST_LOOKS
        member.flight = Flight(*current, last, damping, history) if goes_on else None
        (going if goes_on else done).append(member)
    return going, done
