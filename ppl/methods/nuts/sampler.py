"""The Hamiltonian sampler. A chain is CHAIN_LANES walkers, each a Markov chain of its own.

A call gives a stretch of each walker's draws, one stretch after another. So consecutive draws are almost always
consecutive states of one walker, and the usual diagnostics see their autocorrelation.
"""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ppl.adaptation import constants
from ppl.mcmc import records
from ppl.mcmc.problem import Chain
from ppl.mcmc.records import Trace
from ppl.mcmc.sampler import NO_STEPS, Sampler, empty_trace
from ppl.mcmc.traces import BATCH_WORK, Tick
from ppl.methods.nuts.trajectories import Moves, Trajectories
from ppl.runtime.arrays import Floats, Integers
from ppl.runtime.codes import CHAIN_LANES, FAILED_SOLVE, GIVEN

if TYPE_CHECKING:
    from ppl.likelihoods.batched.likelihood import AtValues

# A batch of iterations holds at most about this many numbers of positions and paths.
MOST_NUMBERS = 2e6


class HamiltonianSampler(Sampler):
    def __init__(self, trajectories: Trajectories, stride: int) -> None:
        """An iteration is `stride` transitions of one walker."""
        self.trajectories, self.target, self.stride = trajectories, trajectories.target, stride
        self.work = stride * trajectories.work + self.target.work
        self.fewest_draws = CHAIN_LANES * constants.SHORTEST_STRETCH

    @cached_property
    def _likelihood(self) -> "AtValues":
        """The exact likelihood, which draws the paths that the target integrates out."""
        from ppl.likelihoods.batched.likelihood import AtValues, batch_filter_for

        problem = self.target.problem
        return AtValues(
            batch_filter_for(problem, self.target.hold_first), [GIVEN] * len(problem.program.unknowns)
        )

    def sample(
        self, chain: Chain, draws: int, tick: Tick, thin: int = 1, kept_steps: Integers = NO_STEPS
    ) -> Trace:
        trace = empty_trace(chain, draws, kept_steps, records.NOTES)
        # The first walkers have one draw more than the others, if the draws do not share out evenly.
        counts = draws // CHAIN_LANES + (np.arange(CHAIN_LANES) < draws % CHAIN_LANES)
        rounds = np.arange(counts[0])[:, None]
        places = np.where(rounds < counts, counts.cumsum() - counts + rounds, -1)
        numbers = CHAIN_LANES * (self.target.size + chain.path.size + 1)
        most = min(BATCH_WORK / (CHAIN_LANES * self.work * thin), MOST_NUMBERS / numbers)
        # Four rounds fill the lanes of the filter that draws the paths.
        batch = 4 * math.ceil(most / 4)
        for begin in range(0, len(places), batch):
            own = places[begin : begin + batch]
            self._write(
                chain, self.trajectories.run(chain, len(own), thin * self.stride), own, trace, kept_steps
            )
            tick(int((own >= 0).sum()) * thin, self.work)
        return trace

    def _write(
        self, chain: Chain, moves: Moves, places: Integers, trace: Trace, kept_steps: Integers
    ) -> None:
        moves.notes[..., records.WALKER] = np.arange(CHAIN_LANES)
        at, notes = places[places >= 0], moves.notes[places >= 0]
        # Only the stream is saved, so it seeds whatever is drawn in Python.
        random = np.random.default_rng(chain.stream[0, :4].tolist())
        values, paths = self.target.latents(moves.positions[places >= 0], random)
        steps = slice(None) if len(kept_steps) == len(chain.path) else kept_steps
        if paths is None:
            self._draw_paths(chain, values, trace.paths, at, steps)
        else:
            trace.paths[at] = paths[:, steps]
        trace.values[at], trace.trajectories[at] = values, notes
        trace.log_likelihood[at], trace.accepted[at] = notes[:, records.OBSERVED], notes[:, records.MOVED]
        trace.overflow[at], trace.failed_solves[at] = (
            notes[:, records.FAULT],
            notes[:, records.FAULT] >= FAILED_SOLVE,
        )

    def _draw_paths(
        self, chain: Chain, values: Floats, out: Floats, at: Integers, steps: slice | Integers
    ) -> None:
        """Draw a path for each of the values, which get the first states that were integrated out."""
        likelihood = self._likelihood
        given, context = (
            np.ascontiguousarray(values[:, likelihood.coordinates.unknowns]),
            likelihood.context(chain),
        )
        for begin in range(0, len(values), likelihood.size):
            part = slice(begin, begin + likelihood.size)
            likelihood.scores(chain, given[part])
            values[part], paths = likelihood.draw_in_groups(context, np.arange(len(at[part])), np.empty(0))
            out[at[part]] = paths[:, steps]
