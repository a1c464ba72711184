"""A method from outside the package: an independence sampler whose proposals are draws from the prior."""

import math

import numpy as np

from ppl.likelihoods.bootstrap.filter import Filter
from ppl.mcmc.plan import Plan
from ppl.mcmc.sampler import StateSpaceSampler
from ppl.methods.interface import Method, Tuned
from ppl.runtime import codes


class PriorSampler(StateSpaceSampler):
    def __init__(self, likelihood):
        self.likelihood, self.work = likelihood, likelihood.work

    def step(self, chain):
        estimate = self.likelihood.scores(chain, np.empty((1, 0))).log_likelihood[0]
        # Only the chain's stream is saved, so every random number comes from it.
        accepted = np.random.default_rng(chain.stream[0]).exponential() > chain.estimate[0] - estimate
        if accepted:
            (chain.values[:],), (chain.path[:],) = self.likelihood.draw_latents(chain, [0])
            chain.estimate[0] = estimate
        return accepted

    def fill(self, chain, trace, kept_steps, thin):
        for draw in range(len(trace.accepted)):
            for _ in range(thin):
                trace.accepted[draw] = self.step(chain)
            trace.values[draw], trace.paths[draw] = chain.values, chain.path[kept_steps]


class FromPrior(Method):
    name, samplers = "from prior", {"prior": "an independence sampler from the prior"}

    def tune(self, problem, request, seed, workers):
        config = {"particles": request.particles or 20}
        sampler, chains = self.build(problem, config), []
        for chain in map(problem.new_chain, np.random.SeedSequence(seed).spawn(request.chains)):
            chain.estimate[0] = -math.inf
            sampler.sample(chain, 20, workers.tick)
            chains.append(chain.saved())
        tightness = problem.by_label([math.inf] * len(problem.program.unknowns))
        return Tuned(
            config, Plan("none", "prior", "bootstrap", config["particles"], tightness), chains, sampler.work
        )

    def build(self, problem, config):
        return PriorSampler(
            Filter(problem, [codes.FREE] * len(problem.program.unknowns), config["particles"])
        )
