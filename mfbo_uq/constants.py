"""The priors and other constants of the default method, each with its meaning and its origin.

Variances are those of a standardised outcome, and numeric inputs run from -0.5 to 0.5. An origin is

- *stream*: compared with other values on generated problems that no published figure uses;
- *fixed*: tuned on fixed test problems, none of which is in this project's league;
- *libraries*: tuned on the real libraries of the screening benchmark, and on others like them;
- *reactions*: tuned on published grids of reaction yields;
- *judgement*: chosen by reasoning, and not compared with other values;
- *speed*: as much as the time for a step allows.

`LMGP` declares its priors beside its terms, where they can be checked against the paper.
"""

from typing import NamedTuple


class LogNormal(NamedTuple):
    """`sd` is that of the logarithm."""

    median: float
    sd: float


# The kernel of one source.
# The squared distance between two designs at random, in length scales. Dividing it among the inputs
# follows Hvarfner, Hellsten and Nardi (2024). Stream.
DISTANCE = LogNormal(1.0, 1.3)
LEVEL_GAP = 0.8  # A change of level counts as this squared change of a number. Reactions.
LEVEL_DESCRIPTORS = 0.05  # What a level's descriptors add to that, at first. Reactions.
MATERN = LogNormal(0.6, 2.0)  # The rough part of the surface. Fixed.
GAUSSIAN = LogNormal(0.37, 2.0)  # The smooth part. Fixed.
MAIN_EFFECTS = LogNormal(0.08, 2.5)  # What each input does by itself. Fixed.
SHARED_CURVATURE = 2.0  # The variance of what all inputs' parabolas share, over one's own. Stream.
CANDIDATE = LogNormal(0.02, 3.0)  # What a pool's inputs do not tell of a candidate. Fixed.
KNOB_BIAS = LogNormal(0.08, 2.0)  # The error at a knob's far end, as it varies. Fixed.
KNOB_OFFSET = LogNormal(0.37, 2.0)  # Its constant part. Fixed.
KNOB_POWER = LogNormal(1.35, 0.5)  # The order of convergence. Fixed.

# The fit of one source.
NOISE = LogNormal(1e-3, 3.0)  # Fixed.
POOL_NOISE = LogNormal(2e-5, 3.0)  # In a pool, scatter more likely belongs to a candidate. Fixed.
NOISY_START = 0.3  # The noise variance from which a second fit starts. Judgement.
NOISE_FLOOR = 1e-10  # It keeps repeated designs factorisable. Judgement.
PARENT = LogNormal(1.0, 3.0)  # The squared slope on a better-known source. Judgement.
UNSEEN_DISCREPANCY = 0.1  # Of a source with no results, from the best-known one. Judgement.
SIZE_ROWS = 2.0  # The weight, in results, of the prior on a source's overall size. Fixed.
# A warp's power, and where it bends, as a share of the way from an extreme to the median. Fixed.
BENDS = ((0.5, 1.0), (0.5, 0.1), (0.0, 3.0), (0.0, 1.0), (0.0, 0.3), (0.0, 0.1))
BEND_ODDS = 0.03  # Of each, against no warp at all. Fixed.
TIES = 0.2  # With this share of results at one extreme, it is a floor and not a tail. Judgement.
FIT_ROWS = 300  # The most rows that a cheap source's hyperparameters are fitted to. Speed.
POOL_ROWS = 1000  # Of a pool's known values, this many inform the candidates with none. Speed.
COLD_STEPS, WARM_STEPS = 24, 6  # Of a fit from the prior, and from the last one. Speed.
REFIT_GROWTH, RESTART_GROWTH = 1.1, 1.6  # The growth in rows that calls for each. Speed.

# Outliers.
OUTLIER_CHANCE = 0.01  # Of any one result. Judgement.
OUTLIER_SHARE = 0.25  # The most of a source's results that can be outliers. Judgement.
OUTLIER_GAP = 3.0  # A result this many times further out than the next gets a second fit. Fixed.
PEAK_HEIGHT = 30.0  # In ranges of its other results, the highest peak of a cheap source. Judgement.
PEAK_WIDTH = 0.02  # In each input's range, the narrowest peak. Judgement.

# How the target follows the cheap sources.
RELATED = 0.9  # The chance that a source with no noise tells anything of the target. Stream.
SAME_UNITS, RISING = 0.6, 0.85  # That it has the target's units, or else rises with it. Fixed.
ALSO_SAME_UNITS = 0.8  # That another source counts too, in those units. Libraries.
SAME_SPREAD = 3.0  # Sources in the same units vary within this factor of each other. Fixed.
CONVERGES = 0.9  # That it is just the limit of its own runs at lower fidelities. Judgement.
TELLING_ROWS = 3  # Spread-out target results that end the bets on units and sign. Fixed.
DEARER = 0.5  # The odds of being the source to follow rise with this power of the cost. Judgement.
# That a source counts everywhere, or on one side of: an input's value, a plane, its own value.
GATES = (0.55, 0.2, 0.15, 0.1)
GATE_PLACE = 0.2  # The sd of that boundary's distance from the centre. Judgement.
GATE_SHARPNESS = LogNormal(25.0, 0.5)  # The slope of the logistic curve across it. Judgement.
WEIGHT = LogNormal(1.0, 2.0)  # A source's weight among those that count. Judgement.
SLOPE = LogNormal(1.0, 0.3)  # The target's slope on a source of other units. Fixed.
SLOPE_DOUBT = 0.3  # The sd of what is added to that slope, and integrated out. Fixed.
CURVATURE = LogNormal(0.01, 2.5)  # How far the relation is from a line. Fixed.
DISCREPANCY = LogNormal(0.05, 2.5)  # The target's own part where a source counts. Fixed.
NEXT_TO_NOTHING = 1e-4  # As a factor on a variance.
EXACT = 0.05  # The chance that next to nothing is left over. Stream.
UNEXPLAINED = LogNormal(1.0, 1.0)  # The target's own part where no source counts. Judgement.
SHIFT = LogNormal(1.0, 2.0)  # The offset in the same units, over the discrepancy. Fixed.
FREE_OFFSET = 30.0  # The offset in other units: as good as unknown. Fixed.
INFLATION = LogNormal(0.8, 1.2)  # Added to 1, a factor on the variance of one cheap fit. Stream.
BEYOND = 4.0  # The largest sd of a bend outside the range of the runs. Judgement.
LEAST_SPAN = 0.25  # The shortest range that such a bend is measured by. Judgement.
SMOOTHNESS = 1.0  # The sd of a shift in all the log weights of the target's own part. Reactions.
SHAPE_SPREAD = 0.9  # A factor on the sds of that part's kernel. Fixed.
SCALE = LogNormal(1.0, 1.0)  # The results' sd over the target's, if a known noise fixes it. Fixed.
OWN_SHAPE = 0.4  # The chance that this part resembles no cheap source. Fixed.
TARGET_NOISE = LogNormal(0.005, 2.5)  # Judgement.
NOISE_FREE = 0.35  # The chance that the target has next to no noise. Judgement.
SCALE_ROWS = 0.3  # The weight, in results, of the prior on the target's scale. Fixed.

# Runs that were promoted from the tail of a library.
LIBRARY_ROWS = 300  # A source with this many results in a pool describes the library. Judgement.
TAIL = 1.0  # In its sds, how far from its mean the promoted runs lie on average. Judgement.
PROMOTED_DISCREPANCY = LogNormal(0.15, 0.5)  # The most that a dearer tier adds. Libraries.

# The sampler. All are set by speed.
PARTICLES = 96  # The most. Between 50 and 100 target rows they fall to a quarter of it.
BLOCK_ROWS = 100  # More target rows are split into blocks, which count as independent.
STAGES, STAGE_MOVES = 14, 5  # Temperatures on the way from the prior, and moves at each.
FIRST_PARTICLES = 256  # On the way from the prior, which happens once.
MEMBERS = 64  # The most particles that predictions average over.
USUAL_DESIGNS = 128  # They stand for the whole space, when a cheap source is standardised.
TEMPERED_ROWS = 50  # With more target rows, the way starts at the kernel's mode.
TARGET_MOVES, CHEAP_MOVES = 12, 5  # After a new target result, and after new cheap ones.
CHEAP_ROWS_A_MOVE = 4  # Fewer new cheap results leave the particles as they are.
EFFECTIVE_SHARE = 0.6  # Of the particles, the effective sample that reweighting leaves.
SEARCH_MEMBERS, FRONT_MEMBERS = 12, 6  # Those that value a run, for one objective and for several.

# The value of a run.
# Of a lead that cheap runs show, what a target run earns by confirming it. Stream.
LEAD_SHARE = 0.3
FIRST_SHARE_OF_LEAD = 0.1  # The same, before any target run. Fixed.
EXPLORATION = 0.75  # A factor on the sd in an expected improvement. Stream.
LEVEL_EXPLORATION = 1.6  # The same, where most inputs are categories. Reactions.
MOVE_POWER = 0.25  # A noisy run's sd shrinks by this power of the share that it settles. Stream.
RIVAL_SHARE = 0.3  # Of the hits that are left, those that a promoted run must outrank. Libraries.
PENDING_NOISE = 1e-5  # Pending runs count as all but exact, so that a batch spreads. Fixed.
PENDING_MARGIN = 1e-3  # Of the outcome's range: less gain on a pending run is none. Judgement.
SAFE = 0.75  # Skip designs with less than this share of the best chance of success. Fixed.
# Skip target runs with less chance than this of meeting a limit. It must exceed the prior chance
# that a source is wrong at a design, or no cheap result could rule that design out. Fixed.
PLAUSIBLE = 0.3
BEYOND_FRONT = 0.2  # In spans of a front, how far past its worst end hypervolume begins. Judgement.
RANKED = 10  # How many count as the best, in a ranking with no `top`. Judgement.

# Spending, in target runs' costs. These bound the loss to a source that misleads.
FIRST_RUNS, FIRST_SPEND, FIRST_SHARE = 60, 4.0, 0.3  # Before the first target run. Stream.
CHEAP_RUNS, CHEAP_SPEND = 25, 2.0  # Between two target runs. Stream.
START_SPEND = 0.4  # Of that first spend, the most that fills the space, up to one run. Fixed.
CENTRE_REACH = 0.1  # A source's first run is this share of the usual way from the middle. Stream.
BLIND_SPEND = 3.5  # While no result is back, this much goes to cheap runs first. Stream.
KNOB_SAVING = 10.0  # Until told otherwise, a knob's far end is this much cheaper. Judgement.

# The search in a box. All are set by speed.
SPREAD = 160  # Designs that fill the space.
ROUND, SCALES = 100, (0.8, 0.35)  # Designs in each round for the target, and the rounds' reach.
CHEAP_ROUND = 60  # Of those, the designs that a cheap source starts from. A batch takes half.
CHEAP_SCALE, LAST_SCALE = 0.5, 0.08  # The reach of two such rounds, for the source that is ahead.
CLIMB_INPUTS, CLIMB_STEPS = 12, 8  # With this many numeric inputs, steps along the gradient follow.
