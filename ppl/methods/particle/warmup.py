"""Brings a chosen sampler from the pilot's draws to where it can be trusted: its start, and its proposals."""

from functools import partial

import numpy as np

from ppl.adaptation.proposals import best_share, fit_mixture_by_em, fit_modes, tail_share
from ppl.adaptation.pseudo_noise import observe
from ppl.mcmc.problem import Chain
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
    sampler: PMMH,
    pilot_result: PilotResult,
    tempered: Floats,
    spare: Chain,
    iterations: int,
    workers: Workers,
) -> PMMH:
    def positions_for(values: Floats, chain: Chain) -> Floats:
        return sampler.positions(observe(sampler.filter, chain, values)[1], chain.random)

    def start(chain: Chain) -> None:
        own, others = chain.values.copy(), chain.random.permutation(pilot_result.values)
        restart(
            sampler,
            chain,
            lambda attempt: positions_for((others[attempt % len(others)] if attempt else own)[None], chain)[
                0
            ],
            workers,
        )

    workers.map(start, pilot_result.chains)
    # The pilot's draws, each given a z, are draws of z.
    positions = positions_for(pilot_result.values, spare)
    usable = np.isfinite(positions).all(axis=1)
    positions, labels = positions[usable], pilot_result.labels[usable]
    guess = 2 * np.diag(
        np.median([positions[labels == label].var(axis=0) for label in np.unique(labels)], axis=0)
    )
    modes = fit_modes(positions, labels, guess)
    outer = positions_for(tempered, spare)
    outer = outer[np.isfinite(outer).all(axis=1)]
    pieces, share = (
        (fit_mixture_by_em(outer, modes.within), tail_share(modes, outer)) if outer.size else (None, 0.0)
    )
    sampler.proposal = modes.proposal(0.5, pieces, share)
    if iterations:
        trace = stacked(
            workers.map(partial(sampler.sample, draws=iterations, tick=workers.tick), pilot_result.chains)
        )
        positions = np.concatenate([positions, *trace.positions])
        modes = fit_modes(positions, modes.nearest(positions), modes.within)
        sampler.proposal = modes.proposal(best_share(trace, modes.within), pieces, share)
    return sampler
