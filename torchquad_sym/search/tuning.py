"""The search's tuned constants.

They come from factorial experiments on all six cells, scored by the points reached in a fixed
time. The optimum is broad: halving or doubling most of them changes little.
"""

# Solving. A residual is looked at every PERIOD steps, which is the one wait for the device.
PERIOD = 3
WINDOW, GAIN = 2, 0.75  # a member goes on while WINDOW looks cut its residual to this part
MOST_LOOKS = 40
EXACT = 1e-9  # a smaller residual marks a solution while scouting; finishing has the last word

# Batches
WIDTH_TIMES_EQUATIONS, NARROWEST, WIDEST = 2500, 4, 96  # on a CPU
GPU_WIDENING = 32  # a guess, never timed
DESCENT_NARROWING = 4  # while most mutants succeed, a wide batch repeats itself
MEMORY_BUDGET = 2**28  # bytes a batch on a CPU; a GPU gives a quarter of what is free

# Starts
EXCESS_RANGE, EXCESS_RAMP = (1.15, 2.0), 200  # unknowns an equation; one more every RAMP equations
GROWN_EXCESS = 0.5  # of the spare unknowns of a random start, for a rule that is grown
NEEDED_SHARE = 0.5  # of the orbits that the conditions call for, before random ones are added
THRIFT_RANGE = (0.5, 4.5)  # a type is favoured by its unknowns a point, to a power drawn from this
GROWN_WEIGHT = 0.3  # w·Σψ² of an orbit added to a rule, where a settled one has about 3
PRODUCT_SHARE = 0.3  # of starts from nothing, where the Gauss product rule is symmetric

# Moves
MOST_EXCHANGED = 2  # orbits taken, and orbits given, in one move
COMPLEXITY = 0.4  # odds for each orbit that a move touches
GREED = 0.5  # log-odds for the points of one unknown saved
NO_RECORD = 0.05  # odds of a move that cannot give the pool's smallest rule
NO_SAVING = 0.3  # odds of a move on an exact rule that saves no points
LIGHTNESS = 1.6  # an orbit is taken with odds of its significance to minus this power
TYPE_LIGHTNESS = 0.3  # and a type with the sum of those odds to this power
NEIGHBOURLINESS = 4.0  # log-odds that a second orbit taken is just like the first
HEIR, GUIDED = 0.7, 0.6  # a new orbit resembles those taken, or else what a near miss lacks
HEIR_NOISE, GUIDED_NOISE = 0.05, 0.12
ATOMS = 8  # random orbits to choose new ones from, for each that a type can use
FREE_THETA = 3.0  # a mutant's orbits start no nearer the boundary than this
THINNING, THINNING_SHARE = 0.12, 0.8  # mean part of the spare unknowns dropped at once; how often
THINNING_THRIFT = 3  # an orbit is dropped the sooner by this power of its points an unknown

# The pool
EXACT_SIZE, NEAR_SIZE, PER_DECOMPOSITION = 40, 40, 6
UPHILL = 0.02  # or half a general orbit, if that is more
EXACT_TEMPERATURE = 0.5  # in the points of one unknown of a general orbit
NEAR_TEMPERATURE = 0.35  # in the logarithm of the residual
FRESH_TRIES = 10  # a parent's odds fall with the square of its mutants beyond about this many
NEAR_SHARE, NEAR_ONSET = 0.55, 60  # of parents, reached after this many mutants without a gain
PATIENCE = 4  # fruitless mutants an equation, after which a pool is set aside
SHELF_TEMPERATURE = 0.7  # in the points of one unknown, for taking a pool up again
