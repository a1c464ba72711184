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
BINOMIAL = 9
POISSON = 10
NEGATIVE_BINOMIAL = 11
BETA_BINOMIAL = 12
FIRST_DISCRETE = BINOMIAL
# Every branch on a law names it, and what is left raises this, so that no law is ever taken for another.
NO_BRANCH = "This law's code has no branch here. See 'Adding a distribution' in docs/architecture.md."

# What a filter knows of an unknown.
FREE = 0  # nothing: each particle draws it from the prior
NOISY = 1  # a pseudo-observation z: each particle draws it given z
EXACT = 2  # its value, which the prior scores
GIVEN = 3  # its value, unscored
JOINT = 4  # its part of a correlated pseudo-observation

# How far a change in a mixture's parameter reaches: to the CRP alone, to the clusters' priors, or to the rows.
REACHES_LABELS, REACHES_PRIORS, REACHES_ROWS = range(3)

# The laws that a transition draws for all particles at once.
DRAWN_IN_ROWS = (GAMMA, INVERSE_GAMMA, BETA, BINOMIAL, POISSON, NEGATIVE_BINOMIAL)
# `draw_many` leaves its draws in this row of a swarm's scratch, which has this many rows.
DRAWN_ROW, SCRATCH_ROWS = 4, 12

# How many values of the parameters an exact or twisted filter takes at once.
LANES = 32
# For a signal with heavy tails: the way to its peak, that peak's squared width, and its degrees of freedom.
PEAK_ROWS = 3
# The rows of a site, after its direction: it is exp(slope e - precision e^2 / 2), for e = direction . s - centre.
CENTRE, SLOPE, PRECISION, SITE_ROWS = range(4)
