"""Brings a chosen sampler from the pilot's draws to where it can be trusted: its start, and its proposals."""

from functools import partial

import numpy as np

from ppl.engines.problem import Chain
from ppl.engines.samplers import PMMH, Gibbs
from ppl.engines.traces import stacked
from ppl.runtime.arrays import Floats, aligned
from ppl.tuning.conditioning import observe
from ppl.tuning.pilot import Survey, restart
from ppl.tuning.proposals import best_share, fit_modes, fit_pieces, outskirts_share
from ppl.tuning.workers import Workers


def warm_gibbs(sampler: Gibbs, survey: Survey, iterations: int, workers: Workers) -> Gibbs:
    positions = sampler.positions(survey.values, survey.chains[0].random)
    spread = np.nan_to_num(positions, posinf=0.0, neginf=0.0).std(axis=0)
    for chain in survey.chains:
        chain.scales = aligned(len(spread))
        chain.scales[:] = np.where(spread > 0, spread, 1.0)
    sampler.adapting = True
    workers.map(partial(sampler.sample, draws=iterations, tick=workers.tick), survey.chains)
    sampler.adapting = False
    return sampler


def warm_pmmh(
    sampler: PMMH, survey: Survey, outskirts: Floats, spare: Chain, iterations: int, workers: Workers
) -> PMMH:
    def positions_for(values: Floats, chain: Chain) -> Floats:
        return sampler.positions(observe(sampler.filter, chain, values)[1], chain.random)

    def start(chain: Chain) -> None:
        own, others = chain.values.copy(), chain.random.permutation(survey.values)
        restart(
            sampler,
            chain,
            lambda attempt: positions_for((others[attempt % len(others)] if attempt else own)[None], chain)[
                0
            ],
            workers,
        )

    workers.map(start, survey.chains)
    # The pilot's draws, each given a z, are draws of z.
    positions = positions_for(survey.values, spare)
    usable = np.isfinite(positions).all(axis=1)
    positions, labels = positions[usable], survey.labels[usable]
    guess = 2 * np.diag(
        np.median([positions[labels == label].var(axis=0) for label in np.unique(labels)], axis=0)
    )
    modes = fit_modes(positions, labels, guess)
    outer = positions_for(outskirts, spare)
    outer = outer[np.isfinite(outer).all(axis=1)]
    pieces, share = (
        (fit_pieces(outer, modes.within), outskirts_share(modes, outer)) if outer.size else (None, 0.0)
    )
    sampler.proposal = modes.proposal(0.5, pieces, share)
    if iterations:
        trace = stacked(
            workers.map(partial(sampler.sample, draws=iterations, tick=workers.tick), survey.chains)
        )
        positions = np.concatenate([positions, *trace.positions])
        modes = fit_modes(positions, modes.nearest(positions), modes.within)
        sampler.proposal = modes.proposal(best_share(trace, modes.within), pieces, share)
    return sampler
