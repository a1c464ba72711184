"""A tuned sampler for a state-space model. Its recipe and its chains' states are plain data, which can be saved."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ppl.adaptation.hidden_mass import HiddenMass, find_hidden_mass
from ppl.data.steps import row_steps
from ppl.execution.sampling import ChainState, watched_values
from ppl.language.program import scalars, selection
from ppl.mcmc.plan import INTEGRATING, Request
from ppl.mcmc.problem import Chain, Problem
from ppl.mcmc.records import Trace
from ppl.mcmc.traces import Tick
from ppl.mcmc.workers import Workers
from ppl.methods import checking
from ppl.methods.recipes import sampler_from, tuned_recipe
from ppl.models.binding import Bound
from ppl.results.assembly import Datasets, assemble
from ppl.results.convergence import Verdict, Watched, judge
from ppl.runtime.arrays import aligned

OVERFLOWS_TOLERATED = 0.01
OF_CHAIN = ("stream", "z", "values", "path", "position", "scales", "origin", "estimate")


class StateSpaceJob:
    def __init__(self, bound: Bound, recipe: Mapping[str, Any], states: bool) -> None:
        self._bound, self._recipe, self._states, self.program = bound, recipe, states, bound.program
        self.problem = Problem(bound.kernels, bound.table)
        self.sampler: Any = sampler_from(self.problem, recipe)
        self.work, self.grain = self.sampler.work, self.sampler.grain
        every = np.union1d([0], row_steps(bound.table))
        self.draw_bytes = 8 * len(every) * max(1, self.program.state_count)
        # Early steps are the last to be renewed by a conditional filter.
        last = len(every) - 1
        self._probes = every[np.unique(np.minimum([1, last // 2, last], last))]
        self.kept_steps = every if states else self._probes

    @classmethod
    def tune(
        cls, bound: Bound, request: Request, seed: int, workers: Workers
    ) -> tuple[dict[str, Any], list[ChainState]]:
        recipe, chains = tuned_recipe(Problem(bound.kernels, bound.table), request, seed, workers)
        return recipe, list(map(cls.export, chains))

    @staticmethod
    def export(chain: Chain) -> ChainState:
        return {name: getattr(chain, name).copy() for name in OF_CHAIN}

    def use_threads(self, count: int) -> None:
        """For each chain."""
        self.sampler.threads = count

    def restore(self, state: ChainState) -> Chain:
        chain = Chain(self.problem, np.random.SeedSequence(0))
        for name in (name for name in OF_CHAIN if name in state):
            setattr(chain, name, aligned(*state[name].shape, dtype=state[name].dtype))
            getattr(chain, name)[...] = state[name]
        self.sampler.resume(chain)
        return chain

    def sample(self, chain: Chain, draws: int, tick: Tick, thin: int) -> Trace:
        return self.sampler.sample(chain, draws, tick, thin, self.kept_steps)

    def judge(self, trace: Trace, ess: float, tails: bool) -> Verdict:
        watched = watched_values(self.program, trace.values)
        for step in self._probes[self._probes > 0]:
            kept, row = np.searchsorted(self.kept_steps, step), int(self._bound.table[step, 0])
            for place, state in enumerate(scalars(self.program.transitions)):
                if state.definition.random:
                    watched.append(Watched(state.label_at(row), trace.paths[:, :, kept, place], False))
        return judge(watched, ess, tails)

    def doubts(self, trace: Trace, verdict: Verdict) -> Iterator[str]:
        """What ESS and R-hat cannot see."""
        if (modes := self._recipe["separate_modes"]) > 1 and self._recipe["plan"]["sampler"] == "gibbs":
            yield (
                f"The pilot found {modes} separate modes, and particle Gibbs may not move between them. "
                'Use sampler="pmmh", which does, or rule all but one out with the priors.'
            )
        if self._recipe.get("doubtful_path"):
            yield (
                "The path may have several modes, and the twisted filter covers one. No check of its likelihood "
                'would show a mode of a few per cent. Compare with filter="bootstrap".'
            )
        overflows = trace.overflow[trace.overflow >= 0]
        # Particles drawn from a wide prior may well be absurd, so it counts only at the posterior's parameters.
        if self._recipe["overflowed"] and overflows.size > OVERFLOWS_TOLERATED * trace.overflow.size:
            definition = self._bound.kernels.layout.faults[int(np.bincount(overflows).argmax())].definition
            yield (
                f"In {overflows.size / trace.overflow.size:.0%} of the draws, {definition.label} on line "
                f"{definition.span.line} overflowed or had an infinite density for some particles, which were "
                "given no weight. If the data could favour such values, the posterior is wrong: rescale the "
                "model, or keep its spread above zero."
            )

    def hidden_mass(
        self, trace: Trace, ess: float, work: float, seed: np.random.SeedSequence, workers: Workers
    ) -> HiddenMass | None:
        """For a fit that took this much work. Particle Gibbs accepts on no estimate, so it is checked only where
        another method has failed."""
        plan = self._recipe["plan"]
        if plan["sampler"] != "pmmh" and not self._recipe.get("abandoned"):
            return None
        values, tightness = trace.values.reshape(trace.accepted.size, -1), [*plan["tightness"].values()]
        if plan["filter"] in INTEGRATING:
            filters = checking.integrating_filters(self.sampler.target.filter, work, seed, workers)
        else:
            filters = checking.particle_filters(self.sampler.filter, tightness, values, work, seed, workers)
        return find_hidden_mass(values, ess, filters, np.random.default_rng(seed))

    def next_request(self, request: Request) -> Request | None:
        return checking.next_request(self.problem, request, self._recipe["plan"])

    def datasets(self, trace: Trace) -> Datasets:
        return assemble(
            self._bound.kernels.layout,
            trace,
            self._recipe["plan"]["tightness"],
            self._bound.labels,
            self._states,
        )

    @property
    def _unshown(self) -> list[int]:
        return [
            place for place, state in enumerate(scalars(self.program.transitions)) if state.definition.hidden
        ]

    def beyond_posterior(self, trace: Trace) -> dict[str, Any]:
        """The trace, less what the posterior holds of the paths."""
        if not self._states:
            return trace._asdict()
        early = trace.paths[:, :, : 1 - self.program.first_index].copy()
        return trace._asdict() | {"paths": trace.paths[..., self._unshown], "early": early}

    def whole_trace(self, rest: Mapping[str, Any], posterior: xr.Dataset) -> Trace:
        trace = Trace(*(rest[name] for name in Trace._fields))
        if not self._states:
            return trace
        paths, early = np.empty((*trace.paths.shape[:3], self.program.state_count)), rest["early"].shape[2]
        paths[:, :, :early], paths[..., self._unshown] = rest["early"], trace.paths
        for state, item in zip(self.program.states, self.program.transitions, strict=True):
            if not item.hidden:
                own = posterior[state.name].to_numpy()[:, :, :, *selection(state.place)]
                paths[:, :, early:, self.problem.layout.states.span(state.now)] = own.reshape(
                    *own.shape[:3], -1
                )
        return trace._replace(paths=paths)
