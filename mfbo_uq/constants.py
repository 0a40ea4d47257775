"""The priors and other constants of the default method, each with its meaning and its origin.

Variances are shares of a source's variance over the space, and numeric inputs run from -0.5 to 0.5.
An origin is

- *stream*: compared with other values on generated problems that no published figure uses;
- *fixed*: tuned on fixed test problems, none of which is in this project's league;
- *libraries*: tuned on the real libraries of the screening benchmark, and on others like them;
- *reactions*: tuned on published grids of reaction yields;
- *curves*: tuned on the learning curves of the tuning benchmark, with other seeds;
- *judgement*: chosen by reasoning, and not compared with other values;
- *speed*: as much as the time for a step allows.

`LMGP` declares its priors beside its terms, where they can be checked against the paper.
"""

from typing import NamedTuple


class LogNormal(NamedTuple):
    """`sd` is that of the logarithm."""

    median: float
    sd: float


# The kernel of a source.
# The squared distance between two designs at random, in length scales. Dividing it among the inputs
# follows Hvarfner, Hellsten and Nardi (2024). Stream.
DISTANCE = LogNormal(1.0, 1.3)
# The same where most inputs are categories, so that their effects nearly add up. The sd is that of
# a category's weight: a search that learns short length scales turns greedy. Reactions.
LEVEL_DISTANCE = LogNormal(0.04, 0.5)
DESCRIPTOR = LogNormal(0.05, 2.0)  # What a level's descriptors add to its category. Reactions.
MAIN_EFFECTS = LogNormal(0.08, 2.5)  # What each input does by itself, over the surface. Fixed.
SHARED_CURVATURE = 2.0  # The variance of what all inputs' parabolas share, over one's own. Stream.
CANDIDATE = LogNormal(0.03, 3.0)  # What a pool's inputs do not tell of a candidate. Fixed.
SCREENED = LogNormal(1.5, 1.0)  # The same in a screen, whose inputs only describe it. Libraries.
FREEDOM = 3.0  # Of the Student distribution of those deviations in a screen. Libraries.
ARTEFACTS = 1.0  # How fast they grow with the cheap tier's distance from its mean. Libraries.
KNOB_BIAS = LogNormal(0.2, 2.0)  # The error at a knob's far end. Fixed.
KNOB_DISTANCE = LogNormal(1.0, 1.5)  # How fast that changes with design and setting. Judgement.
KNOB_POWER = LogNormal(1.35, 0.5)  # The order of convergence. Fixed.
KNOB_FADING = 0.25  # The usual share of the target's variation that the far end lacks. Judgement.
# The start of a learning curve tells less than a coarse mesh does: its error, how fast that changes
# with the design, and the share of the target's variation that it usually lacks. Curves.
CURVE_START = (LogNormal(1.6, 2.0), LogNormal(4.0, 1.5), 0.45)
NOISE = LogNormal(1e-3, 3.0)  # Fixed.
BLOCK = LogNormal(0.05, 3.0)  # The offset that the runs of one block share. Judgement.
NOISE_FLOOR = 1e-10  # It keeps repeated designs factorisable. Judgement.
BEYOND = 4.0  # The largest sd that is added outside the range of the runs. Judgement.
# Where a logarithmic warp bends, as a share of the way from an extreme to the median. Fixed.
BENDS = (2.0, 0.5, 0.1)
BEND_ODDS = 0.06  # Of each, against no warp at all. Fixed.

# Outliers.
OUTLIER_CHANCE = 0.01  # Of any one result. Judgement.
OUTLIER_SHARE = 0.25  # The most of a source's results that can be outliers. Judgement.
WILD = 15.0  # In ranges of the other results, how far out of scale is wild. Judgement.

# How one source follows others.
RELATED = 0.9  # The chance that a source with no noise tells anything of the target. Stream.
RISING = 0.85  # That it rises with the target. Fixed.
SAME_UNITS = 0.7  # That a source that rises with the target also has its units. Fixed.
# That a source counts everywhere, or on one side of: an input's value, a plane, its own value.
GATES = (0.55, 0.2, 0.15, 0.1)  # Stream.
GATE_PLACE = 0.2  # The sd of that boundary's distance from the centre. Judgement.
GATE_SHARPNESS = 25.0  # The slope of the logistic curve across it. Judgement.
WEIGHT_SPREAD = 2.0  # The sd of the log of a source's weight among those that count. Judgement.
SLOPE_SD = 0.3  # Of the slope on a source, about 1. Fixed.
CURVATURE = LogNormal(0.01, 2.5)  # How far the relation is from a line. Fixed.
DISCREPANCY = LogNormal(0.03, 2.5)  # A source's own part where another counts. Fixed.
UNEXPLAINED = LogNormal(0.6, 1.0)  # Its own part where none counts. Judgement.
INFLATION = LogNormal(0.8, 1.2)  # Added to 1, a factor on the variance of one cheap fit. Stream.
KERNEL_ODDS = (0.3, 0.3, 0.4)  # The target's kernel: new, near its mode, a cheap one's. Fixed.

# Fitting. All are set by speed.
FIT_ROWS = 300  # The most rows that a mode is fitted to.
BLOCK_ROWS = 100  # More rows are split into blocks, which the likelihood takes as independent.
CURVE_ROWS = 150  # Of the readings below the target beyond these, a model keeps a small share.
REFIT_GROWTH = 1.2  # A mode is refitted after this growth in its rows.
MEMBERS = 64  # The particles that are kept. The first fit has four times as many.
MOVES = 12  # Of the particles, after a new target result.
SEARCH_MEMBERS = 12  # The members that value a run. Several objectives take half as many.

# The value of a run.
# Of a lead that cheap runs show, what a target run earns by confirming it. Stream.
LEAD_SHARE = 0.3
EXPLORATION = 0.75  # A factor on the sd in an expected improvement. Stream.
LEVEL_EXPLORATION = 1.6  # The same, where most inputs are categories. Reactions.
NOISE_POWER = 0.25  # That sd shrinks by this power of the share that is not noise. Stream.
SAFE = 0.75  # Skip designs with less than this share of the best chance of success. Fixed.
# Skip target runs with less chance than this of meeting a limit. It must exceed the prior chance
# that a source is wrong at a design, or no cheap result could rule that design out. Fixed.
PLAUSIBLE = 0.4
BEYOND_FRONT = 0.2  # In spans of a front, how far past its worst end hypervolume begins. Judgement.

# Spending, in target runs' costs. These bound the loss to a source that misleads.
FIRST_RUNS, FIRST_SPEND, FIRST_SHARE = 60, 4.0, 0.3  # Before the first target run. Stream.
CHEAP_RUNS, CHEAP_SPEND = 25, 1.0  # Between two target runs. Stream.
CENTRE_REACH = 0.1  # A source's first run is this share of the usual way from the middle. Stream.
CHECKS = 4  # The runs that a screen's tier spends across the library. Libraries.
KNOB_SAVING = 10.0  # Until told otherwise, a knob's far end is this much cheaper. Judgement.
