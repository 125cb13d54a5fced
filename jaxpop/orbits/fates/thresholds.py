"""Every threshold that a verdict rests on, with its reason.

Distances are relative to the size of each variable, so that no verdict depends on units. How long a caller is
willing to wait is no threshold: see `Budget`.
"""

import math

# Distances

ARRIVED = 1e-4
"""From a stable orbit. Its linearisation holds this close, unless the orbit is all but at a bifurcation."""

ON_IT = 1e-6
"""From a set that draws nothing in. It is above the error to which an orbit is closed, and too close for chance."""

NEARBY = 0.03
"""From an orbit that is worth a closer look. Further off, Newton's method may simply have jumped to it."""

DRIFTED = 1e-3
"""From a closed orbit, for a copy that was put on it. Beyond this it only seemed to close."""

SIZE_FLOOR = 1e-3
"""Of a variable's largest size, and then of that: its size and its range are never taken to be smaller, or a
variable that settles at 0 would never be near anything."""

MOTIONLESS = 1e-7
"""A range below this share of a variable's size is the solver's error."""

FULL_TURN = 0.95 * 2 * math.pi
"""The range of an angle that goes right round, less what falls between two looks."""

# Populations

EXTINCT = 1e-12
"""Of a closed population's largest size. The predator-prey cycles that dip lower come back within a round."""

ROUND_OFF = 1e-9
"""The same for a variable with an inflow, which keeps the errors of the others."""

GONE_FOR_GOOD = 0.75
"""Of the logarithm of the least float. A population above it may yet recover, however rare it is."""

REBOUND = 2
"""The rise in the logarithm of a rare variable that shows growth, and not an oscillation on its way down."""

DEEPENING = 1.5
"""The factor by which the logarithm of a trough grows in a round, on the way to a heteroclinic cycle."""

DEEP = 100
"""Minus the logarithm of a population's size, from where only its rate of growth when rare can matter. Products of
six such are still floats."""

AT_A_SADDLE = 1e-3
"""The distance within which an orbit's rates are those of the saddle that it is passing."""

NUDGE = 1e-9
"""Takes an initial condition off any invariant set. It is far above round-off, and too small to change a basin."""

ROUND_OFF_NUDGE = 1e-12
"""Parts copies that are equal, and frees an orbit that round-off has put on an unstable set."""

# Equilibria and cycles

LEAST_RATE = 1e-12
"""Per step. Slower growth or decay could not act in any run, and is what a multiple root shows instead of 0."""

TIME_CONSTANTS = 40
"""That a member must stay on an unstable orbit. Any distance that a float can hold would have grown to 1 by then."""

SLOW_SPIRAL = 1e-4
"""Per step. The approach to a focus that decays more slowly has the exponents of a torus."""

SHRINKING = 0.85
"""The factor by which a distance must fall while the time doubles or more. Algebraic decay gives 0.71 or less."""

SWINGS = 3
"""Times its range, that some variable must travel before cycles or exponents are sought. One outbreak gives 2."""

LOOSE_RETURN_STEPS = (512, 8192)
"""Within which a return to 1e-2, and to 1e-4, hints at a cycle. Later ones are what chaos and tori do all the time."""

FORCING_PERIODS = 16
"""That a round and a search for returns cover at least. Longer subharmonics are rare."""

SAME_PERIOD = 1e-3
"""Two guesses of a period that are this close lead to the same cycle."""

HOPELESS_MULTIPLIER = 3
"""A cycle with a larger Floquet multiplier matters only to a member that is already on it."""

NEIGHBOUR = 0.01
"""How far from a neutral orbit another is sought. If one lies over a tenth as far away, they form a continuum."""

LOST_MULTIPLIER = -9
"""The logarithm of a Floquet multiplier, over the largest, below which the solver's error has taken its digits."""

LEAST_MULTIPLIER = -20
"""The logarithm of one that has lost them anyway, since Newton's method works with its difference from 1."""

# Tori and chaos. Growth is the logarithm of a tangent vector's stretching over a whole measurement.

CHAOTIC_GROWTH = 24
"""Along one trajectory. Shear and changes of size give less. The mean of n copies needs 1 / sqrt(n) of it."""

BOUNDED_GROWTH = 12
"""The most that a direction with exponent 0 shows along one trajectory, likewise."""

SHEAR_GROWTH = 1.5
"""What shear adds to the growth along a torus, in all copies alike."""

STANDARD_ERRORS = 3
"""By which an exponent must differ from 0."""

KEPT_VOLUME = 1e-4
"""Of the largest exponent. If the exponents add up to less, the motion is conservative and attracts nothing."""

STEADY_TORUS = 0.01
"""The change of range between two rounds. A torus is filled evenly, so its range settles soon."""

STEADY_ENOUGH = 0.05
"""The same, for motion that is worth a perturbation test whatever its exponents."""

STEADY_CHAOS = 0.5
"""The same for chaos, whose rare bursts keep widening it."""

CHAOS_STEPS = 2**12
"""In the first round whose exponents are measured. Over fewer, a transient passes for chaos."""

TORUS_STEPS = 2**14
"""In the first round that may show a torus. Over fewer, weak chaos and slow spirals pass for one."""

STEPS_PER_TURN = 64
"""That those counts assume of a flow. One with finer steps needs as many more, since it is the turns that tell."""

INVADER_SHARE = 1e-6
"""Of the fastest tangent vector. If more of it points to an absent population, the growth is that one's invasion."""

# Perturbation tests

COPIES = 64
"""That are left on a set, and again that are pushed off it. They fill one tile, so fewer would cost as much."""

LARGEST_PUSH = 0.05
"""Half of it is the widest capture radius. A wider one would save little time, and risk holes in the basin."""

SMALLEST_PUSHES = {"stable": 1e-9, "marginal": 1e-7, "unstable": 1e-7}
"""Above round-off, and for an orbit that does not contract, above what it drifts by."""

RETURNED = 0.2
"""Of its push. A copy that is this close has been drawn in, and is not merely passing."""

DEPARTED = 30
"""Times its push. A copy that went further has left, even if it came back. Transient growth stays below it."""

STAYED = 1.5
"""Times its push. Too small a push on a marginal attractor comes back too slowly to see, but goes no further."""

LINGERING = 5
"""Times its push. A copy that neither returns nor goes further is on a neighbouring set."""

MOST = 0.75
"""The share of the copies that decides between a continuum and an unstable set."""

MOST_LINGER = 0.6
"""The same for a torus, where some pushes go along the set."""

WEDGE = 0.1
"""The share of the pushes that must return to a point where the rule has a kink, for it to be an attractor."""

DRAWN_IN = 1e-3
"""Of its push, for a copy in such a wedge. The derivative there repels, so the evidence must be strong."""

TIME_CONSTANTS_TO_RETURN = 8
"""In the first stage of the test of a stable orbit: enough to undo transient growth by a factor of 600."""

CLOUD_GAPS = (0.75, 0.995)
"""The quantiles of the gaps in a cloud of points that count as typical, and as the widest."""

FINEST_CLOUD = 1e-5
"""No cloud is taken to resolve its set more finely, since the solver's error blurs it."""

WIDEST_CLOUD_RADIUS = 0.02
"""Of a torus or a chaotic set, unless its points are further apart. A cycle may hide just beside one."""

FALLEN_OFF = 0.1
"""Of the copies' mean growth. One that stretches less has fallen onto a cycle that hides within the chaos."""

DEEPER_TROUGH = 100
"""By which the logarithm of a trough must fall during a test, as well as doubling, to show a heteroclinic cycle."""

# Matching a member to a known set

CLEARLY_NEARER = 2
"""Times nearer than the next attractor of the same precedence. Otherwise the member goes on."""

LINEAR_PACE = 0.5
"""The share of the slowest eigenvalue at which a member must close in on an equilibrium that was not tested."""

LEAST_SPREAD = 0.2
"""The share that a member's looks must cover, of the range that three in four sets of looks at the set exceed."""

INVADING = 1e-3
"""The rise in the logarithm of an absent population that keeps a member from counting as at rest."""

KEPT_RANGE = 2 * STEADY_TORUS
"""The change of range between two rounds, on a continuum. A short round fills an orbit less well than a scout's."""

NOISE_DIGITS = 100
"""Last digits of a float, within which such a range has not changed at all."""

# Divergence

RUNAWAY_SIZE = 1e3
"""Times the initial conditions' size. A flow beyond it that still grows, with steps of..."""

RUNAWAY_STEP = 0.01
"""...less than this share of the usual, has turned stiff on its way to infinity."""
