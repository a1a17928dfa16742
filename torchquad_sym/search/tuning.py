"""The search's tuned constants.

They come from two-level factorial experiments on all six cells, which
`experiments/benchmarks/tune_search.py` runs. The optimum is broad: halving or doubling most of them
changes the speed by less than such an experiment can tell.
"""

from math import log

import torch

from torchquad_sym.rules.cells import Cell

# Solving
SOLVED = {torch.float32: 1e-4, torch.float64: 1e-9}  # finishing has the last word on a rule
# Some candidates stall just above float32's rounding error, which grows with the degree. So below
# this degree, the residual of a rule must be smaller in proportion, down to an eighth.
FULL_TOLERANCE_DEGREE = 64
# In float64 a scouted rule starts close, and may be nearly singular: little damping, much patience.
CONFIRMING_DAMPING, CONFIRMING_STEPS, CONFIRMING_PATIENCE = 3e-5, 30, 20
MOST_STEPS = 120
# A member's pace is the fall of its log residual in a step, averaged with this memory. It is given
# up below LEAST_PACE, which is scaled by its residual over USUAL_RESIDUAL to the power PACE_SLOPE.
FIRST_PACE, PACE_MEMORY, LEAST_PACE = 0.35, 0.7, 0.055
USUAL_RESIDUAL, PACE_SLOPE = 0.15, 0.45

# Batches
PERIODS = (100, 6), (250, 4), (10**9, 3)  # for fewer than so many equations, a round's steps
# A core solves WIDTH_SCALE / (seconds of a member's step)^WIDTH_POWER members at once.
WIDTH_SCALE, WIDTH_POWER, CPU_WIDTHS = 0.038, 0.75, (2, 160)
GPU_WIDTH = 4096  # a guess, never timed; `bench` finds a better one
# A GPU's batch lasts at least this long, and this many times as long as it took to set up.
GPU_BATCH_SECONDS, GPU_BATCH_UPLOADS = 5.0, 30
ISLAND_PLACES = 28  # a batch holds as many islands as it can give this many members
FEW_ISLANDS, FEWEST_PLACES = 4, 12  # or up to so many islands, if each gets so many members
NARROWEST = 0.4  # of an island's places, which it fills just after a gain
WIDENING = 0.5  # places more for each candidate solved without a gain
MEMORY_BUDGET = 2**31  # bytes of a batch on a CPU; a GPU gives a quarter of what is free

# Starts
EXCESS_RANGE, EXCESS_RAMP = (1.45, 1.7), 400  # unknowns an equation; one more every RAMP equations
START_FAILURES = 8  # for each place of an island, double the unknowns of its starts
START_PATIENCE = 4.5  # a start may be this much slower than a mutant
GROWN_EXCESS = 0.2  # of the spare unknowns of a random start, for a rule that is grown
THRIFT_RANGE = (1.5, 4.5)  # a type is favoured by its unknowns a point, to a power drawn from this
GROWN_WEIGHT = 0.7  # w·Σψ² of an orbit added to a rule, where a settled one has about 3
# The next start is the one that promises the fewest points, give or take START_NOISE of them. One
# that is untried promises START_STEP more than the one before it, and one that is tried what it has
# reached, and START_WEAR more each time that its tries double.
START_NOISE, START_STEP, START_WEAR = 0.006, 0.005, 0.004
START_GRAIN = 0.01  # noise and wear grow once one unknown is worth more of the points than this
RANDOM_FADE = 80  # equations at which half of the starts are random, whatever the others promise
RANDOM_PLACE = 2  # of random starts among the lattices; without mirrors they come first
# Patterns, and how many more points the last axis has than the others.
LATTICES = {
    "tri": [("face-centred", 0), ("cubic", 0)],
    "quad": [("face-centred", 0), ("cubic", 0)],
    "tet": [("body-centred", 0), ("cubic", 0)],
    "hex": [("body-centred", 0), ("cubic", 0)],
    "pri": [(name, more) for name in ("body-centred", "shifted") for more in (-2, 0, 2)],
    "pyr": [("columns", more) for more in (-2, -1, 0, 1)],
}
LATTICE_TAPER = 0.6  # a pyramid's layer has points on an axis as its width to this power
LATTICE_EXCESS = (1.08, 1.7)  # unknowns an equation
# A lattice promises its points over its excess, and this part more for each unit of excess that it
# is from the best.
LATTICE_ROOM, LATTICE_BEST = 0.08, 1.2

# Moves
COMPLEXITY = 0.4  # odds for each orbit that a move touches
GREED = 0.5  # log-odds for the points of one unknown saved
NO_RECORD = 0.04  # odds of a move that cannot give the island's smallest rule
NO_SAVING = 0.3  # odds of a move on a rule that saves no points
LIGHTNESS = 2.0  # an orbit is taken with odds of its significance to minus this power
TYPE_LIGHTNESS = 0.3  # and a type with the sum of those odds to this power
NEIGHBOURLINESS = 4.0  # log-odds that a second orbit taken is just like the first
HEIR, GUIDED = 0.8, 0.55  # a new orbit resembles those taken, or else what a near miss lacks
GUIDED_NOISE = 0.08
ATOMS, ATOMS_RANGE = 2, (48, 1024)  # random orbits of each type to choose from, an equation
ROOMY = 5  # unknowns that a rule must have to spare, to be thinned or to shed
THINNING, THINNING_SHARE = 0.3, 0.3  # mean part of the spare unknowns dropped at once; how often
THINNING_TRIES = 10  # mutants of a parent after which half as much is dropped
THINNING_THRIFT = {2: 12, 3: 5}  # by dimension: the power of points an unknown in the odds
THRIFT_TRIES = 5  # mutants of a parent after which that power is halved

COLLAPSE_SHARE, COLLAPSE_TRIES = 0.4, 5  # of the mutants, and those after which that is halved
COLLAPSE_RIVALRY = 0.1  # it is also halved where collapses have this part of the removals' odds
COLLAPSE_PART = 0.1  # mean part of the spare unknowns that collapses use at once
COLLAPSE_LIGHTNESS = 4  # as LIGHTNESS

# Shedding
SHED_SHARE, SHED_PARTS = 1.2, (0.3, 0.7)  # of a new rule's mutants, and of its spare unknowns
SHED_TRIES = 2  # mutants of a parent after which both are halved
SHED_THRIFT, SHED_LIGHTNESS = 5, 2  # powers in an orbit's cost: of points an unknown, of w·Σψ²
SHED_NOISE = 3.0  # the range of a cost's logarithm
SHED_RESIDUAL = 0.015  # above this, a member slides less and less
SHED_BELOW = 0.3  # w·Σψ², over its mean, of an orbit that is dropped
SHED_PATIENCE = 5  # steps without a drop, after which a member gives up its quota

# Pools
RULE_SLOTS, MISS_SLOTS, PER_DECOMPOSITION = 24, 24, 6
SAME = 0.02  # over the orbits: the relative difference of fingerprints that are one candidate's
UPHILL, UPHILL_ORBITS = 0.02, 2.0  # a rule may exceed the best by this part, or general orbits
RULE_TEMPERATURE = 0.45  # in the points of one unknown of a general orbit
MISS_TEMPERATURE = 0.42  # in the logarithm of the residual
FRESH_TRIES = 16  # a parent's odds fall with the square of its mutants beyond about this many
MISS_SHARE, MISS_ONSET = 0.45, 60  # of parents, reached after this many mutants without a gain

# Islands
PATIENCE = 9  # fruitless mutants for each of an island's places, before it stalls
PATIENCE_RANGE = (45, 150)
LAG = 0.03  # an island with this part more points than the best has half the patience
ARCHIVE_PATIENCE = 4  # times as many, for an island that was taken from the archive
ARCHIVE_SHARE = 0.6  # of the effort, for islands that have stalled before
REGROWN_SHARE = 0.6  # of those, which begin again from their best rule with orbits added
ARCHIVE_ONSET = 2  # islands that stall before any is taken up again
ARCHIVE_TEMPERATURE = 0.7  # in the points of one unknown, for taking one up again

# Groups
# Of the points that the lower estimate saves by orbits on mirrors or axes, this part is lost.
MIRROR_LOSS, AXIS_LOSS = 0.22, 0.1
OPTIMISM = 0.01  # the part of its points that any group may still save
HOPEFUL_DESCENTS = 2  # after which a group's result counts as much as its first hope
CHEAPNESS = 0.5  # a group's share falls with the cost of a descent to this power
FRESH_DESCENTS = 2  # after which it has halved
LANE_TEMPERATURE = 0.009  # a group that hopes for this part more points gets 1/e of the time


def points_per_unknown(cell: Cell) -> float:
    """Of a general orbit: the unit in which point counts are compared."""
    return float(cell.sizes[-1] / cell.unknowns[-1])


def solved(dtype: torch.dtype, degree: int) -> float:
    """The residual below which a candidate of total `degree` counts as a rule."""
    return SOLVED[dtype] * min(max(degree / FULL_TOLERANCE_DEGREE, 1 / 8), 1)


def patience(places: int, woken: bool = False) -> int:
    """A descent makes most of its gains at once, so only the best get a long trial."""
    least, most = PATIENCE_RANGE
    return int(min(max(PATIENCE * places, least), most) * (ARCHIVE_PATIENCE if woken else 1))


def start_excess(equations: int) -> float:
    least, most = EXCESS_RANGE
    return min(least + equations / EXCESS_RAMP, most)


def free_theta(cell: Cell, equations: int) -> float:
    """A mutant's orbits start no nearer the boundary than this, where they could hardly move.

    The outermost points of a rule of degree q are about 1/q² inside, where θ is about log q.
    """
    polynomials = equations * len(cell.group)
    return 0.3 + log(polynomials * (2 if cell.dim == 2 else 6)) / cell.dim


def least_pace(residual: torch.Tensor, equations: int) -> torch.Tensor:
    usual = USUAL_RESIDUAL * (40 / equations) ** 0.25
    return (residual / usual).clamp_(0.2, 2).log_().mul_(PACE_SLOPE).exp_().mul_(LEAST_PACE)
