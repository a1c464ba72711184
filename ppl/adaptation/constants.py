"""The constants of tuning, each with its reason. None of them can bias a posterior: they decide only the cost.

Work is in the units of `codegen.work`, about a nanosecond. Densities are in logs.
"""

# Starting points.
# A round of candidates fills one batch of SIMD lanes.
CANDIDATES = 32
# A diffuse prior's draws are absurd, so one candidate in this many has values of ordinary size.
ORDINARY_EVERY = 4

# The mode search.
# Twice the usual number of chains, which makes it likelier that every mode is seen. A batch has room for more.
FEWEST_SEARCHES = 8
# A search has ended after this many sweeps with no gain; and none needs more than that many in all.
PATIENCE, MOST_SWEEPS = 4, 300
# A position at which the data are possible is sought until this many sweeps have explained no more of them.
SWEEPS_WHILE_LOST = 30
# These factors cross a power of ten in a few sweeps, and balance at an acceptance of 43%, near the best.
STEP_GROWTH, STEP_SHRINKAGE = 2.5, 0.5
# The square of a longer step would overflow.
WIDEST_STEP = 1e100
# The best Metropolis step of one coordinate, in its sds (Gelman, Roberts and Gilks 1996).
STEP_IN_SDS = 2.4
# A pattern move doubles at most this often, since the next sweep goes on from there.
MOST_DOUBLINGS = 8
# The axes are rotated if some direction has under RIDGE of their curvature. Less than FLATTEST is rounding error.
RIDGE, FLATTEST = 0.1, 1e-6
# A Hessian costs the square of the coordinates, so it is found seldom, and not at all for many of them.
SWEEPS_BETWEEN_TURNS, MOST_TURNS, MOST_TURNED = 15, 6, 100
# After about a second, the searches that lag are given up by degrees.
THOROUGH_WORK = 1e9
# A mode that is lower by this, and by 2 for each coordinate, holds no mass worth sampling however wide it is.
NEGLIGIBLE_MODE = 12.0
# A dip of this depth parts two modes, as a random walk seldom crosses it. Each mode adds to every proposal's cost.
VALLEY_DEPTH, MOST_MODES = 4.0, 16

# The pilot.
# Its chains for each coordinate, and the fewest and the most. A batch of lanes makes many of them cheap. Without one,
# each has to reach the posterior at its own expense.
BATCHED_CHAINS, SERIAL_CHAINS = (64, 128, 1024), (12, 32, 64)
# Two rounds cannot show that the chains have stopped drifting. Past the most, another method is likelier to help.
FEWEST_ROUNDS, MOST_ROUNDS, MOST_PILOT_WORK = 3, 14, 3e10
# A better proposal is worth this share of the run. Without a batch the pilot has few draws, so more of them help.
BATCHED_PILOT_SHARE, SERIAL_PILOT_SHARE = 0.1, 0.3
# More draws than this would make the fit of a proposal cost more than they add.
MOST_FITTED = 4000
# This is taken off the power of the tempered posterior. In many dimensions it is less, or the two would not overlap.
TEMPERING = 0.55
# Above this autocorrelation time, and half the coordinates, the chains need more random-walk steps.
WELL_FITTED_TIME = 4.5
# Such a pilot's autocorrelation time holds for runs to about this ESS.
PILOT_REACH = 800
# A group with a smaller share of the chains may be just a tail.
LEAST_MODE = 0.05
# The shares of random-walk proposals that are weighed against each other: 3 to 28 of a batch of 32.
WALK_SHARES = (3 / 32, 8 / 32, 16 / 32, 28 / 32)
# Chains that accept a smaller share of their moves are held by the estimate's noise, and more rounds will not help.
STUCK_ACCEPTANCE = 0.05
# Each tail gets this many probes, and a component if it would add the share NEGLECT to the autocorrelation time.
PROBES, NEGLECT = 8, 0.03

# Proposals.
# Slices of one mode lie under 3.5 of their own sds apart. Those of a funnel or a banana hardly reach SEPARATE.
DISTINCT, SEPARATE = 4.0, 8.0
# The best random walk on a Normal target has 2.38 (Roberts and Rosenthal 2001). Too short is the safer error.
WALK_SCALE = 2.2
# Whatever the warm-up finds, both kinds of proposal keep a part, as each covers the other's weakness.
LEAST_INDEPENDENCE, MOST_INDEPENDENCE = 0.15, 0.85
# The weights of the components that follow the posterior's shape, that cover each mode whole, and that cover tails.
SHAPE_WEIGHT, WHOLE_WEIGHT, TAILS_WEIGHT = 0.65, 0.15, 0.2
# A component that covers one tail is proposed at least this often, which bounds how long a chain stays there.
LEAST_TAIL_WEIGHT = 0.04
# Three Normals can follow a skew or a bend, EM has settled after this many rounds, and it needs that many distinct
# draws for each coordinate.
EM_COMPONENTS, EM_ROUNDS, EM_DRAWS = 3, 25, 40

# Many coordinates.
# Beyond this many, a regression or a covariance from a few thousand draws has too much noise to be used as it is.
MANY_COORDINATES = 32
# Positions are scored in batches of at most this many numbers, 16 MB.
BATCH_NUMBERS = 2_000_000

# Choosing a method.
# A first guess of the evaluations of a search and a pilot for each parameter, and of an effective sample.
# Without gradients both grow by a factor of e with each MANY_PARAMETERS. With them, tuning takes a fixed number.
PILOT_EVALUATIONS, DRAW_EVALUATIONS, MANY_PARAMETERS, TUNING_GRADIENTS = 2000, 2, 8, 10_000
# A gradient costs this many evaluations of the likelihood.
GRADIENT_COST = 3.0
# After one method is tuned, another is tried only if its guessed work is under this, or that many times the first's.
AFFORDABLE, MOST_DEARER = 1e11, 30.0
# Tuning is costly, so a further method is tried only if the best so far is slow: if its autocorrelation time is over
# SLOW_TIME, or is over QUICK_TIME in a run of over about 40 seconds.
QUICK_TIME, SLOW_TIME, WORTH_COMPARING = 50.0, 400.0, 4e10
# Some predictions are known to flatter. An unsettled pilot has not seen the whole posterior; the formula for particle
# Gibbs takes it for a Normal; and first states that are drawn from their prior can strand a chain in its tails.
PENALTY_IF_UNSETTLED, PENALTIES, PENALTY_FOR_FIRST_STATES = 3.0, {"pmmh": 1.0, "gibbs": 1.7}, 1.2
# The chains start in the posterior, so a warm-up has only to part them from the pilot's draws.
WARMUP = 30
# Step sizes and slice widths reach their best within a warm-up at these rates, and then waver little.
STEP_ADAPTATION, SLICE_ADAPTATION = 0.15, 0.1

# Predicted autocorrelation times. The constants are fitted to the reference cases.
# With a proposal that suits the posterior, PMMH's time is IDEAL_TIME, and its log grows by STICKINESS for each unit of
# the estimate's variance. The best variance is then near 1, as Pitt and others (2012) find.
IDEAL_TIME, STICKINESS, BEST_DEGENERACY = 2.0, 1.2, 1.0
# What a misfit of the proposal adds grows more slowly, as for a random walk (Sherlock and others 2015). Some of the
# pilot's misfit is gone after the warm-up.
MISFIT_STICKINESS, MISFIT_KEPT = 0.4, 0.7
# A loose z sometimes lies far out, where the filter does worse than on average and the chain sticks.
LOOSENESS = 0.5
# A filter that collapsed in every run may be far worse than it measures.
COLLAPSE_FACTOR = 2.0

# Exact and twisted filters.
# From a fitted start, the Laplace approximation has converged well within this many passes.
MOST_PASSES = 8
# The estimate's variance differs across the posterior, so it is averaged over a few points.
TYPICAL_POINTS = 4
# With more twisted particles a bootstrap filter does as well. An outlier has two explanations, which need a few.
MOST_TWISTED, FEWEST_FOR_HEAVY_TAILS = 512, 4
# A bootstrap filter's particle costs about a third of a twisted one.
LEAST_TWISTED_GAIN = 3.0
# A larger variance cannot be measured from one batch of estimates.
HOPELESS_VARIANCE = 3.0
# The variance grows towards the posterior's tails, which a chain then visits too seldom for any run to make up. So
# unless it is slight, it is held down there too.
SLIGHT_VARIANCE, MOST_OUTER_VARIANCE = 0.15, 1.0
# Four threads' workspaces and the kept draws stay under 2 GB. Particles that a user names may take that in each.
WORKSPACE_BYTES, MOST_NAMED_BYTES = 260_000_000, 2e9
# If more of a step's proposals overflow, part of the posterior may be lost.
OVERFLOWS_TOLERATED = 0.05
# An iteration is about one autocorrelation time, so that few draws are kept in vain. A longer one is too uncertain.
LONGEST_STRIDE = 400
# Under pseudo-observations, each lane that draws parameters displaces a proposal. So few do, and z is tight enough for
# them to add little variance.
USUAL_GROUP, MOST_IN_GROUP, ADDED_VARIANCE = 2, 8, 0.15

# The bootstrap filter.
# A part-filled SIMD vector of particles costs as much as a whole one. Past the most, particle Gibbs does better.
FEWEST_PARTICLES, PARTICLE_MULTIPLE, MOST_PARTICLES = 16, 32, 65_536
# A run has at most this many particle-steps, about a tenth of a second; or a tenth of that in the pilot.
MOST_STEPS, PILOT_STEPS = 2e7, 2e6
# Four chains on four threads hold eight genealogies. With the kept draws, that stays under 2 GB.
GENEALOGY_BYTES = 130_000_000
# The particles and the effort of each attempt at a start. Most models need only the first, which is cheap.
ATTEMPTS = ((64, 1), (512, 4), (4096, 2))
# A filter that finds the data impossible this often could not run a chain either.
RESTART_TRIES = 200
# This many runs measure the degeneracy to about 10%.
MEASURING_RUNS = 32
# It falls a little more slowly than 1 / particles, which can be trusted over a factor of 2. A measurement that is far
# off may be a lower bound, so the particles grow by stages.
DEGENERACY_DECAY, DEGENERACY_REACH, MOST_GROWTH = 0.85, 2.0, 6
# A long tail may reach past the pilot's draws, but most of a filter's draws cannot lie this many of their ranges away.
PLAUSIBLE_RANGES = 2.0
# From this many on, it can cost less to draw the first states than to propose them.
MANY_FIRST_STATES = 3
# The cost is flat over a factor of 4 in the tightness. Beyond these ends z tells nearly all, or nearly nothing.
FIRST_TIGHTNESS, TIGHTNESS_FACTOR, LEAST_TIGHTNESS, MOST_TIGHTNESS = 0.125, 4.0, 0.02, 40.0
# A change of every tightness must gain this much, and a change of one more, since many of those are tried.
LEAST_GAIN, LEAST_NAME_GAIN = 1.05, 1.2
# Below this correlation, correlated noise gains less than its extra draws cost.
WORTH_CORRELATING = 0.8
# A run of under about two seconds cannot repay compiling more kernels.
WORTH_COMPILING = 2e9
# A trial of particle Gibbs, or the changes of single names, may add this share to the run.
TRIAL_SHARE = 0.03
# Fewer sweeps show no autocorrelation time, and more add little. The cost is flat over a factor of 4 in the particles.
FEWEST_TRIAL_SWEEPS, MOST_TRIAL_SWEEPS, TRIAL_GROWTH = 64, 512, 4
# Chains that started apart have mixed if the trial is this many of their own autocorrelation times long.
TIMES_TO_MIX = 4
# A sampler that needs more iterations of each chain would be stopped before it had enough draws.
MOST_ITERATIONS = 100_000

# Mixtures.
# Two chains start from each kind of partition. If no start is possible, this many more rounds of candidates are tried.
MIXTURE_CHAINS, MIXTURE_ROUNDS = 4, 6
# The pilot's windows double from the first. Past the longest, or about five seconds, a filter is likelier to help.
FIRST_WINDOW, LONGEST_WINDOW, MOST_WINDOW_WORK = 12, 800, 5e9
# While they cost next to nothing, the windows grow even if the chains agree, since longer ones tune better.
CHEAP_WINDOW, CHEAP_WINDOW_WORK = 200, 2e7
# A few split-merge proposals cost about a sweep. With the most, they would take nearly all the work.
PILOT_SPLIT_MERGES, MOST_SPLIT_MERGES = 4, 64
# A row's chance of an update is this factor times the root of its uncertainty. It has a floor, as the pilot may err.
CHANCE_FACTOR, LEAST_CHANCE = 4.0, 1 / 16
# Fewer particles may do better in a short trial, but seldom split or merge a cluster. More are slower than collapsing.
FEWEST_DISCRETE, MOST_DISCRETE = 8, 2048
# The first subset has about as many rows as there are usually clusters.
FIRST_SUBSET = 5.0
# A trial has about a twentieth of a second for each chain, within these iterations. So it errs by about 25%.
TRIAL_WORK, FEWEST_TRIAL_ITERATIONS, MOST_TRIAL_ITERATIONS, LEAST_MIXTURE_GAIN = 4e7, 16, 400, 1.25
# All trials may take about a second, or this share of the run if that is more.
MIXTURE_BUDGET, MIXTURE_SHARE = 1e9, 0.25
# These runs measure the estimate's variance to about a third. A longer run than this leaves PMMH no chance.
VARIANCE_RUNS, MOST_FILTER_WORK = 16, 5e7

# The search by gradients.
# The pairs that BFGS remembers. It stops when this many rounds gain less than the tolerance, and gives a start up if
# its pace would not close the gap in BFGS_HOPE times as many.
BFGS_MEMORY, BFGS_PATIENCE, BFGS_TOLERANCE, BFGS_HOPE = 10, 10, 0.02, 30
# Its rounds for a well-scaled posterior, which decide how many starts are affordable.
USUAL_ASCENT = 100
# It starts again from the curvature at the best point after this many rounds, until that gains less than the tolerance.
# With messages the rounds are fewer, as each ascent follows a few fits of them, and the bound is rougher.
PLAIN_ASCENT, NOISY_ASCENT, MOST_ASCENTS, MESSAGE_FITS = (60, 0.1), (20, 3.0), 15, 3
# The candidates for each start. Most models need only the first attempt.
CANDIDATE_ROUNDS = (4, 32)
# A regression on up to 17 regressors needs a few times as many points. Its ridge only keeps it from being singular.
MESSAGE_POINTS, MESSAGE_RIDGE = 64, 1e-6
# New messages are tried in full and in part. Their misfit is measured roughly, so it may seem to grow a little.
MESSAGE_SHARES, MESSAGE_SLACK = (1.0, 0.5), 1.1
# Under good messages the log density falls by a half for each coordinate. Past this it is too far from quadratic.
MOST_FALL = 3.0
# Points this many sds apart give the curvature well above rounding. A flat direction gets at most that scale.
LOCAL_STEP, WIDEST_SCALE = 1e-4, 1e4
# A mode with a smaller share of the mass by Laplace's method gets no walkers. One with far less is not mentioned.
LEAST_SHARE, LEAST_MENTIONED = 0.01, 1e-4

# The Hamiltonian sampler.
# The metric's eigenvalues can span the inverse of this, and its fit costs the cube of the points.
METRIC_RIDGE, FEWEST_METRIC_POINTS, MOST_METRIC_POINTS = 1e-9, 192, 1200
# With this many points for each coordinate, chance moves no eigenvalue far.
AMPLE_POINTS = 10
# Even an exact metric leaves some steps, as the posterior is not Normal. So a direction must gain more than it seems.
METRIC_DOUBT = 1.0
# The acceptance rates to aim for. The first is the most efficient. A window moves on by one if it has a divergence, or
# retries more than this share of its trajectories. The last of the retries has steps that are 64 times shorter.
ACCEPTANCES, MOST_RETRIED, RETRIES = (0.85, 0.92, 0.96), 0.02, 3
# A quarter period of a standard Normal gives an independent draw.
FIRST_DURATION = 1.5708
# The warm-up's windows grow by half from the first. It takes a few to forget the start.
FIRST_HAMILTONIAN_WINDOW, FEWEST_WINDOWS, MOST_WINDOWS = 12, 3, 9
# A warm-up may take as much work as a pilot, or this many gradients if that is more.
WARMUP_GRADIENTS = 5e5
# The step size is adapted after each group of this many iterations, and a window keeps at most that many numbers.
ITERATIONS_A_GROUP, MOST_WINDOW_NUMBERS = 2, 8e6
# A walker's consecutive draws are at least this many where possible, so that few pairs straddle two walkers.
SHORTEST_STRETCH = 32
# An iteration is enough trajectories for an autocorrelation time of about 2.5, up to this many.
LONGEST_HAMILTONIAN_STRIDE = 20
# Among hundreds of coordinates, chance seldom gives a drift of this many standard errors.
DRIFT = 5.0
# Past this many parameters no other method can finish, and past a third of them none is worth it to avoid a kink.
MOST_PROPOSED, MOST_BESIDE_KINK = 100, 33
# A filter with this many particles finds the modes of a path, if any filter can.
PARTICLES_FOR_PATHS = 500
