"""The warm-up of the chosen sampler, which starts its chains from the pilot and adapts its proposals."""

from functools import partial

import numpy as np

from ppl.adaptation.pilot import cover_tails
from ppl.adaptation.proposals import best_share, fit_groups, fit_modes, fit_proposal
from ppl.adaptation.pseudo_noise import observe
from ppl.mcmc.batch_proposals import independent_densities
from ppl.mcmc.problem import Chain
from ppl.mcmc.records import LOG_TARGET
from ppl.mcmc.traces import stacked
from ppl.mcmc.workers import Workers
from ppl.methods.particle.pilot import PilotResult, restart
from ppl.methods.particle.samplers import PMMH, Gibbs
from ppl.runtime.arrays import Floats, aligned


def warm_gibbs(sampler: Gibbs, pilot_result: PilotResult, iterations: int, workers: Workers) -> Gibbs:
    positions = sampler.positions(pilot_result.values, pilot_result.chains[0].random)
    spread = np.nan_to_num(positions, posinf=0.0, neginf=0.0).std(axis=0)
    for chain in pilot_result.chains:
        chain.scales = aligned(len(spread))
        chain.scales[:] = np.where(spread > 0, spread, 1.0)
    sampler.adapting = True
    workers.map(partial(sampler.sample, draws=iterations, tick=workers.tick), pilot_result.chains)
    sampler.adapting = False
    return sampler


def warm_pmmh(
    sampler: PMMH, pilot_result: PilotResult, spare: Chain, iterations: int, workers: Workers
) -> PMMH:
    """Start the chains and fit the proposal, from the pilot's draws and then from the warm-up's.

    Drawing z given each of the pilot's draws gives a sample from the posterior of z, which is PMMH's target.
    """

    def positions_for(values: Floats, chain: Chain) -> Floats:
        return sampler.positions(observe(sampler.filter, chain, values)[1], chain.random)

    chains, pilot = pilot_result.chains, pilot_result.pilot
    restart(
        sampler,
        chains,
        lambda chain: positions_for(chain.random.choice(pilot_result.values, 1), chain)[0],
        workers,
    )
    draws, tempered = (positions_for(values, spare) for values in pilot.values)
    usable, tempered = np.isfinite(draws).all(axis=1), tempered[np.isfinite(tempered).all(axis=1)]
    draws, modes = draws[usable], fit_groups(draws[usable], pilot_result.labels[usable])
    sampler.proposal = fit_proposal(draws, modes, tempered)._replace(independence=0.5)
    if iterations:
        trace = stacked(workers.map(partial(sampler.sample, draws=iterations, tick=workers.tick), chains))
        draws = np.concatenate([draws, *trace.positions])
        modes = fit_modes(draws, modes.nearest(draws), modes.within)
        sampler.proposal = fit_proposal(draws, modes, tempered)._replace(
            independence=best_share(trace, modes.within)
        )
        if not pilot.stuck:
            usual = np.median(
                [chain.estimate[LOG_TARGET] for chain in chains]
                - independent_densities(sampler.proposal, trace.positions[:, -1].copy())
            )
            posterior = pilot.posterior.using(sampler.filter)
            sampler.proposal = cover_tails(
                posterior, sampler.proposal, draws, usual, 2 / max(trace.accepted.mean(), 0.01)
            )
    return sampler
