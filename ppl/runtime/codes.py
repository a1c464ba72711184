"""The integer codes that the compiler and compiled code share. Importing them does not load numba."""

# Laws that `variates` can draw from and `tails` can integrate. The discrete ones come last.
NORMAL = 0
LOG_NORMAL = 1
GAMMA = 2
INVERSE_GAMMA = 3
BETA = 4
UNIFORM = 5
STUDENT = 6
CAUCHY = 7
LAPLACE = 8
WEIBULL = 9
VON_MISES = 10  # on the turn about its mean, as is the next
WRAPPED_CAUCHY = 11
BINOMIAL = 12
POISSON = 13
NEGATIVE_BINOMIAL = 14
BETA_BINOMIAL = 15
FIRST_DISCRETE = BINOMIAL
# Code that branches on a law names each one, and raises this for the rest, so that no law is taken for another.
NO_BRANCH = "This law's code has no branch here. See 'Adding a distribution' in docs/architecture.md."

# The roles: how a filter conditions on an unknown.
FREE = 0  # not at all: each particle draws it from the prior
NOISY = 1  # on a pseudo-observation z: each particle draws it given z
EXACT = 2  # on its value, whose prior density is counted
GIVEN = 3  # on its value, whose prior density is left out
JOINT = 4  # on its part of a correlated pseudo-observation

# What must be recomputed when a mixture's parameter changes: the probability of the partition alone, the clusters'
# priors too, or the rows' statistics as well.
REACHES_LABELS, REACHES_PRIORS, REACHES_ROWS = range(3)

# The laws that a transition draws for all particles at once.
DRAWN_IN_ROWS = (GAMMA, INVERSE_GAMMA, BETA, BINOMIAL, POISSON, NEGATIVE_BINOMIAL)
# `draw_many` leaves its draws in this row of a swarm's scratch, which has this many rows.
DRAWN_ROW, SCRATCH_ROWS = 4, 12

# The number of SIMD lanes. An exact or twisted filter takes one value of the parameters in each.
LANES = 32
# A gradient is taken in this many lanes. Each needs its own warm-up, and all their arrays should stay in the cache.
CHAIN_LANES = 8
# The rows that describe a Student-t observation's density as a function of its signal: the distance to its mode, its
# squared scale, and its degrees of freedom.
PEAK_ROWS = 3
# A site is the Gaussian factor that stands in for an observation's density of the state s: exp(slope e - precision
# e^2 / 2), with e = direction . s - centre. These rows follow those of its direction.
CENTRE, SLOPE, PRECISION, SITE_ROWS = range(4)

# This bit of a fault's code marks a differential equation that could not be solved.
FAILED_SOLVE = 1 << 19
