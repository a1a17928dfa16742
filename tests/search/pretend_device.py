"""A pretend GPU: it computes on the CPU, refuses to mix devices, and counts launches and waits.

Registering it cannot be undone, so this file runs as a program and prints what it found as JSON.
"""

import json
import time
from collections import Counter
from contextlib import nullcontext
from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

import torchquad_sym as tqs
from torchquad_sym.rules.spec import specify
from torchquad_sym.runs.plans import FindPlan, MinimizePlan
from torchquad_sym.search import batch, draws, population, tuning
from torchquad_sym.search.decomposition import to_search
from torchquad_sym.search.design import pose
from torchquad_sym.search.problem import Problem

_setup_privateuseone_for_python_backend("pretend")
DEVICE = torch.device("pretend:0")
WAITING = {
    "_local_scalar_dense",
    "nonzero",
    "masked_select",
    "_linalg_check_errors",
    "linalg_lstsq",
}
counts = Counter()


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
        )
        tensor.host = values
        return tensor

    def tolist(self):
        counts["waits"] += 1
        return self.host.tolist()

    def numpy(self):
        raise TypeError("a tensor on a GPU is no numpy array")

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return dispatch(function, args, kwargs or {})


def dispatch(function, args, kwargs):
    name, target = function.overloadpacket.__name__, kwargs.get("device")
    tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
    is_on = any(isinstance(x, OnDevice) for x in tensors)
    goes_on = target is not None and torch.device(target).type == DEVICE.type
    if not is_on and not goes_on:
        return function(*args, **kwargs)
    strays = [x for x in tensors if x.device.type == "cpu" and x.ndim and not x._is_zerotensor()]
    if is_on and strays and name not in ("copy_", "_to_copy"):
        raise RuntimeError(f"{function} mixes devices")

    def unwrap(x):
        return x.host if isinstance(x, OnDevice) else x

    on_host = kwargs | ({"device": torch.device("cpu")} if goes_on else {})
    result = function(*tree_map(unwrap, args), **tree_map(unwrap, on_host))
    transfer = name == "_to_copy" and target is not None and goes_on != is_on
    masked = name.startswith("index") and any(
        x.dtype == torch.bool for x in tree_leaves(args[1:2]) if isinstance(x, torch.Tensor)
    )
    counts["launches"] += not function.is_view
    counts["waits"] += transfer or masked or name in WAITING
    if transfer and is_on:
        return result
    wrapped = tree_map(lambda x: OnDevice(x) if isinstance(x, torch.Tensor) else x, result)
    return return_and_correct_aliasing(function, args, kwargs, wrapped) if is_on else wrapped


class Operations(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return dispatch(function, args, kwargs or {})


class Constructors(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return function(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        return function(*args, **kwargs)


def search(plan, batches=20):
    while not plan.done and plan.batches < batches:
        ticket, work = plan.issue(1e9)
        with Constructors(), Operations(), torch.no_grad():
            outcome = batch.run_batch(work, DEVICE, 2**33)
        list(plan.merge(ticket, outcome))
    return plan.best.npts if plan.best and tqs.verify(plan.best) else None


class Measured(Exception):
    pass


def cost_of_a_round(width, rounds=3):
    """The most launches and waits in a round that makes mutants, some of which shed."""
    costs, one_round = [], population.Population.round

    def measured(self):
        before, starting = counts.copy(), self.look.starts or not self.look.mutants
        members = one_round(self)
        if not starting and self.look.sliding:
            costs.append(counts - before)
        if len(costs) == rounds:
            raise Measured
        return members

    population.Population.round = measured
    try:
        search(MinimizePlan(Problem(specify("tri", 20)), 1, width, 1))
    except Measured:
        # The first round with mutants uploads the table of moves.
        return {kind: max(cost[kind] for cost in costs[1:]) for kind in ("launches", "waits")}
    finally:
        population.Population.round = one_round


def waits_of_finishing():
    """The launches on the device and the waits for it, while a batch confirms and finishes."""
    report, costs = batch._report, Counter()

    def measured(*arguments):
        before = counts.copy()
        report(*arguments)
        costs.update(counts - before)
        costs["rules"] += len(arguments[2].rules)

    with patch.object(batch, "_report", measured):
        search(FindPlan({(problem := Problem(specify("tri", 5), 7)): to_search(problem)}, 1, 16, 1))
    return costs


def seconds_of_a_batch(least):
    """A batch whose modelled effort is spent in its first round."""
    _, work = MinimizePlan(Problem(specify("tri", 7)), 1, 8, 1).issue(1e9)
    with patch.object(tuning, "GPU_BATCH_SECONDS", least), Constructors(), Operations():
        began = time.monotonic()
        batch.run_batch(replace(work, effort=0, useful=0), DEVICE, 2**33)
    return time.monotonic() - began


def main():
    tuning.GPU_BATCH_SECONDS = tuning.GPU_BATCH_UPLOADS = 0
    draws.torch = SimpleNamespace(**vars(torch) | {"Generator": lambda device: torch.Generator()})
    # torch has neither autocast nor inference mode for a device that is written in Python.
    unsupported = dict.fromkeys(["autocast", "inference_mode"], lambda *_, **__: nullcontext())
    batch.torch = SimpleNamespace(**vars(torch) | unsupported)
    scattered = Problem(specify("quad", 5), 8, weights="lstsq")
    facets = pose(specify("tet", 2, facets="free"))
    found = {
        "minimize": search(MinimizePlan(Problem(specify("pyr", 3)), 1, 256, 6)),
        "find": search(FindPlan({scattered: to_search(scattered)}, 1, 16, 1)),
        "facets": search(MinimizePlan(facets, 1, 64, 14)),
    }
    rounds = [cost_of_a_round(width) for width in (256, 2048)]
    batches = {"finishing": waits_of_finishing(), "seconds": seconds_of_a_batch(least=1.5)}
    print(json.dumps({"found": found, "rounds": rounds, **batches}))


if __name__ == "__main__":
    main()
