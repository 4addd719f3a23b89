"""Every threshold of the iteration, with its reason. docs/method.md says where each one acts."""

from __future__ import annotations

# The paper's algorithm

#: The tolerance of its stopping rule, of its CG and of its state solves.
PAPER_TOLERANCE = 5e-14

# Stopping

#: A control whose norm lies in this range, on a unit domain, meets the tolerance in its own units.
ORDER_ONE = (0.1, 100.0)
#: Outside it the tolerance is relative, and as such lies within these limits.
TIGHTEST_RATIO, LOOSEST_RATIO = 1e-10, 1e-8
#: The least size of a control: these shares of its largest so far, and of one that would double J.
SHARE_OF_LARGEST, SHARE_OF_VALUE = 1e-3, 1e-6

# What J can resolve

#: The relative error of a computed J.
ROUNDING = 1e-13
#: A predicted change is compared with J's only from this many roundings on.
RESOLVED = 10
#: Cancellation or quadrature can hide these shares of J, and of its decrease so far.
HIDDEN_IN_VALUE, HIDDEN_IN_GAIN = 1e-10, 1e-7

# How exactly each part is solved

#: The model's residual falls at least by the first factor, and need not fall by the second.
LOOSEST_FORCING, TIGHTEST_FORCING = 0.1, 1e-8
#: An inner solve gets this share of the error that the loop around it allows.
INNER_SHARE = 0.1
#: The adjoint gets this share of the tolerance, within these limits on its relative error.
ADJOINT_SHARE, TIGHTEST_ADJOINT, LOOSEST_ADJOINT = 1e-3, 1e-15, 1e-11
#: CG's iterations in one pass.
MAX_CG_ITERATIONS = 500

# Step 1: passes on the model

MAX_PASSES = 20
#: Further passes only pay where the model predicts J to this share. Their number then grows.
FAITHFUL, PASSES_GROWTH = 0.03, 10
#: A pass shorter than this leaves the masks far off, however few passes were allowed.
SHORT_PASS = 0.5
#: Where H is within this fraction of ν, the projection formula improves on any point for free.
WEAK_COUPLING = 0.25
#: The least coupling that is believed, so that CG always runs and tests it anew.
LEAST_COUPLING = 0.1
#: A projection shorter than this share of the step is not worth a Hessian action.
NEGLIGIBLE_PROJECTION = 0.01

# The memory of past Hessian actions

#: Relative eigenvalues of a Gram matrix below which steps, and vectors, count as dependent.
INDEPENDENT_STEPS, INDEPENDENT_VECTORS = 1e-8, 1e-12
#: Less curvature than this share of the metric's is not learnt.
LEAST_CURVATURE = 1e-6
#: Instead the memory's own curvature there falls by this factor.
SOFTER = 0.2
#: The least |log| of the ratio to the metric for which a direction is kept.
WORTH_KEEPING = 0.03
#: The directions that are kept, if the memory budget allows.
MEMORY_RANK = 100
#: Hessian actions in one iteration: while the model is doubtful, and once it is faithful.
#: Little is lost by stopping, for the next iteration remembers them.
EARLY_ACTIONS, LATE_ACTIONS = 8, 25
#: The factor by which the model's residual falls at least. Rough steps are cheap here.
LOOSEST_LEARNING = 0.3
#: CG that has left the bounds stops for new masks once its residual has fallen by this factor.
PASS_REDUCTION = 0.1
#: An action that will be used again gets this share of the model's error.
LEARNT_SHARE = 1e-3
#: Without a floor, a direction counts as well known if it is this much stiffer than the rest.
STIFF = 100.0
#: Where the curvatures spread further, J has no floor to measure the residual by.
ILL_POSED = 1e3

# Step 2: the shift. Agreement is the change in J over the change that the model predicted.

POOR_AGREEMENT, GOOD_AGREEMENT, CLOSE_AGREEMENT = 0.25, 0.75, 0.95
#: The factor on the shift at each of those.
AFTER_POOR, AFTER_GOOD, AFTER_CLOSE = 2, 1 / 4, 1 / 100
#: After a poor step the shift also covers this share of the curvature that the model lacked,
#: which is believed up to the second number times what the model had.
LACKING_SHARE, MOST_LACKING = 0.3, 10
#: Negative curvature multiplies the shift, and is outweighed with a margin for what CG missed.
AFTER_NEGATIVE, NEGATIVE_MARGIN = 4, 3
#: The factor on the shift, and its least value, when the model found no way down.
AFTER_NO_DESCENT = 10.0
#: A shift that halves the coupling, for masks that did not settle.
SETTLING_SHIFT = 1.0
#: A smaller shift is dropped. It is small because an estimated ν can be far too large.
SMALLEST_SHIFT = 1e-4

# Step 3: accepting a trial

#: Armijo's share of the predicted decrease.
SUFFICIENT_DECREASE = 1e-4
#: Where J cannot decide, the residual must fall to this share.
SUFFICIENT_CONTRACTION = 0.5
#: The limits on the length of a shortened step.
SHORTEST_LENGTH, LONGEST_LENGTH = 0.1, 0.5

# Constraints. A stiffness is ρ over the model's own curvature across the constraint.

#: A large ρ magnifies the error of a Hessian action's solves, so they are nearly exact.
CONSTRAINED_ACCURACY = 1e-12
#: The relative error of a computed constraint, below which no violation is asked for.
CONSTRAINT_ROUNDING = 1e-12
#: The stiffness starts where the masks are still easy to find, and ends where rounding tells.
FIRST_STIFFNESS, MOST_STIFFNESS = 100.0, 1e11
#: It grows by the first factor after a round that has not cut the violation to the second.
STIFFER, BRISK = 10.0, 0.01
#: The next subproblem starts this much softer.
RELAXATION = 100.0
#: How often a subproblem that the radius cuts short is tried, each time stiffer.
STIFFER_ATTEMPTS = 4
#: Newton steps on the penalty: before the multipliers move, and in all.
STEPS_IN_A_ROUND, MAX_PENALTY_STEPS = 8, 200
#: A step on the penalty is taken whole if it ends on a slope below this share of its first one.
OVERSHOOT = 0.1
#: The linearised constraints are out of reach if so many rounds leave this share of the
#: violation, and that is this many tolerances.
STAGNANT_ROUNDS, STAGNATION, CLEARLY_INFEASIBLE = 4, 0.8, 10.0
#: So many rows are always worth fetching. Rows that differ by less than this are the same.
FEW_ROWS, SAME_ROWS = 30, 1e-11
#: After a poor step on a concave model, the radius is this share of it. A good one enlarges it.
NARROWER, WIDER = 0.4, 2.0
#: The price of a violation over the norm of its multiplier.
PRICE_MARGIN = 1.5
#: Restoration ends when the squared violation has fallen to the first share, and fails when a
#: step gains less than the second.
RESTORED, LEAST_RELIEF = 1e-2, 1e-5
#: Its cost at the start, over the metric's for a step as long as the control.
RESTORATION_WEIGHT = 1e3
#: The relative move away from a point where the violation has no slope.
NUDGE = 1e-2

# Giving up

#: Models tried in one iteration. Each has at least twice the last one's shift.
MAX_ATTEMPTS = 40
#: Tiny steps in a row on which J contradicts its own model, before the cause is taken to be noise.
MAX_NOISY_STEPS = 6
#: Agreement this close to 1 shows that J is not noise.
CREDIBLE = 0.5
#: Relative to the control, a smooth J obeys its model on the first step, and ignores the second.
TINY_STEP, VANISHING_STEP = 1e-3, 1e-9
