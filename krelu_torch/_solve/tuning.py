"""The numbers by which the search is tuned. Work is in the nominal seconds of ``_base/work.py``.

None of them bears on soundness. A ``Schedule`` is an ascent's steps and its first step size.
"""

from .ascent.adam import Schedule

# Rounds

#: The work of the first round for one image, and the factor from each round to the next. A round
#: searches anew, so a small factor would spend most of the work on repeating the rounds before.
FIRST_ROUND, GROWTH = 0.06, 5.0
#: This much work for each image may go to a plan in any round, and to a block's roots.
SMALL_WORK, SMALL_ROOTS = 0.05, 0.18
#: A round is begun only if there is time for this part of it. Otherwise the last one goes on.
LEAST_OF_A_ROUND = 1 / GROWTH**2
#: The rounds before this one are too short for an attack, or for measuring the rounding.
FIRST_ATTACKED = 2
#: A search stays in float32 while a round gains this part of what rounding is taken to cost.
RISING = 0.25
#: The attack's part of a round, and the rows, random starts and steps of one attack.
ATTACK_FRACTION, ATTACK_ROWS, ATTACK_STARTS, ATTACK_STEPS = 0.04, 2, 8, 50
#: Where inputs are split, they get this part of a round, or the second once neurons get ahead.
INPUTS_FRACTION, INPUTS_FRACTION_IF_BEHIND = 0.9, 0.5

# Intermediate bounds

#: The plan leaves out the bounds that together have less than the rest of this part of the weight.
PLANNED_WEIGHT = 0.99
#: The most bounds of one block that the plan probes, and its ascents on the rows and on those.
MOST_PROBED, PROBE_OF_ROWS, PROBE_OF_BOUNDS = 128, Schedule(6, 0.35), Schedule(1, 0.35)
#: A plan takes at most the first part of a round, or the second if that is small work. If it could
#: not probe so many bounds of each block, the round goes to the rows alone.
PLAN_FRACTION, SMALL_PLAN_FRACTION, LEAST_PROBED = 0.04, 0.3, 24
#: The plan adds up gains that overlap, and so overrates intermediate bounds against the rows.
ROW_PRIORITY = 3.0
#: Once a block has lost this part of its looseness, the next one's bounds are out of date.
STALE = 0.1
#: The ascents of a root and of any other node.
BOUND_ROOT, BOUND_NODE = Schedule(6), Schedule(1, 0.2)
#: Cuts bring more variables: they take longer to find, and a large step jolts them all.
BOUND_ROOT_WITH_CUTS, BOUND_NODE_WITH_CUTS = Schedule(20, 0.3), Schedule(1, 0.08)
#: Within that, roots with cuts take this factor times the square root of the steps that their
#: block's work is worth. Any root takes the second number, and if need be there are fewer roots.
ROOT_STEPS, LEAST_STEPS = 2.0, 2
#: Whatever the plan says, roots with cuts get this part of a round, up to so many steps.
FOR_ROOTS, MOST_FOR_ALL = 0.5, 10
#: A block is bounded again only with so many times the work, or the steps, that its roots had.
AGAIN = 2.0
#: If the blocks overrun their round, the rows still get their share of that work, up to this.
MOST_OVERRUN = 0.5
#: A block's search is looked at after these parts of its work, if that is at least ``LEAST_LOOK``.
LOOKS, LEAST_LOOK = (0.125, 0.25, 0.5), 0.1
#: What doubling a search adds to its bound, as a part of what its first split does.
DOUBLING = 0.3

# The rows

#: A root's steps in a search of at least ``LONG_SEARCH`` for each image, and in a shorter one.
ROW_ROOT, SHORT_ROW_ROOT, LONG_SEARCH = 40, 16, 0.5
#: The steps beyond those of a short search take at most this part of a long one.
MOST_FOR_ROW_ROOTS = 0.15
#: A node's steps. Fan-in cuts make them dear, unless sparse cuts add their multipliers. A curve's
#: split changes its slope, which the other variables take long to follow.
ROW_STEPS, ROW_STEPS_WITH_CUTS, ROW_STEPS_ON_CURVES = 2, 1, 10
#: After a round the search goes on for this part of its work. That is doubled, up to the whole,
#: while the gap is less than so many times the last gain.
FIRST_EXTRA, NEAR = 0.1, 2.0
#: These trees grow deep, and every step jolts all slopes. So the step size is this number over the
#: count of neurons, within the limits.
ROW_RATE, ROW_RATE_LIMITS = 75, (0.04, 0.2)

# Nodes

#: A split's beta starts from zero, so it moves at this rate however slowly the slopes do.
BETA_RATE = 0.2
#: A node's steps are repeated, at most so often, while they add this part of what its split did.
MOST_RUNS, ENOUGH, ENOUGH_WITH_CUTS = 6, 0.4, 0.25
#: The parents that are split in a first piece. Pieces grow by the factor while they are quick.
FIRST_PIECE, PIECE_GROWTH = 16, 4
#: The work of a quick piece of neurons' splits for each image, and of one of boxes.
QUICK_NEURONS, QUICK_BOXES = 0.05, 0.25
#: A piece of nodes may fill so many caches: its bookkeeping outweighs what fitting one would gain.
NODE_CACHES = 6
#: Choosing many nodes at once costs a few roots their order, so each cache needs so many roots.
ROOTS_FOR_A_CACHE = 16
#: The points of so many of a piece's worst nodes are tried as counterexamples.
WATCHED_NODES = 4
#: A maximum's lines have to mix its arguments, which CROWN's never do. A few steps find the
#: mixture.
BOX_NODE = Schedule(4)
#: A call on this fraction of the boxes that fit the cache is nearly all overhead.
SMALL_CALL = 1 / 48
#: Random points get this part of the work on boxes, if it is at least the second number.
SAMPLING_FRACTION, LEAST_SAMPLING = 0.1, 0.01

# LPs for a small problem

#: They begin in this round, and get this part of each.
FIRST_WITH_LPS, LPS_FRACTION = 2, 0.05
#: If at most so many neurons may need a split, they get the fraction, up to the last as work.
FEW_SPLITS, LPS_FRACTION_IF_FEW, MOST_IF_FEW = 40, 0.25, 2.0
#: They get this fraction if the other searches' last round has left the second part of the gap.
LPS_FRACTION_IF_STALLED, STALLED = 0.75, 0.9
#: The most coefficients in a small problem's links: with their zeros, and without.
MOST_DENSE_ENTRIES, MOST_ENTRIES = 4_000_000, 30_000
#: The most that those coefficients may come to, times the neurons that may need a split.
LARGEST_FOR_LPS = 1_000_000

# Cuts

#: A round with less work for each image does without cuts.
LEAST_FOR_CUTS = 0.25
#: Making cuts may take this part of a round, or the second number as work for each image.
MAKING_FRACTION, SMALL_MAKING = 0.1, 0.3
#: Where a block's bounds fill less of their box, splits gain more than fan-in cuts for the work.
LEAST_FILL = 0.65
#: The ascent that shows how far each block's cuts lie below its chords.
TRIAL_AVERAGE = Schedule(4, 0.05)
#: Finding a row's sparse cuts takes most of a second, so a shorter search does without.
LEAST_FOR_SPARSE_CUTS = 2.0
#: The part of the work for a first search, which shows where the hard nodes are. If no row needs
#: ``HARD_DOUBLINGS`` more, it goes on for the second part.
PROBE_FRACTION, LONGER_PROBE_FRACTION, HARD_DOUBLINGS = 0.07, 0.22, 2
#: The rounds of cuts take about four roots' ascents, so a row needs the work of so many for them
#: to pay. They may take this part of it.
LEAST_ROOTS, CUTTING_FRACTION = 14, 0.45
#: The most rounds of cuts, and the groups that each lead neuron gets.
CUT_ROUNDS, PARTNERS = 6, 3
#: The ascents that settle before and after the rounds, that find a solution, and that take up cuts.
CUTS_SETTLING, CUTS_AVERAGE, CUTS_ASCENT = Schedule(10, 0.1), Schedule(12, 0.1), Schedule(10, 0.3)
#: The factor on that last step size from round to round.
CUTS_COOLING = 0.9
#: A separator that removes less of a block's loss is not asked again. A cut with less theta goes.
LEAST_REMOVED, LEAST_THETA = 0.02, 0.02
#: Finding the cuts and searching anew with them costs about this many doublings.
NEW_SEARCH = 0.7
#: The ascent of the new search's root.
ROOT_WITH_SPARSE_CUTS = Schedule(40, 0.3)
