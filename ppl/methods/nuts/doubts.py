"""Warnings of what R-hat and ESS cannot see in a Hamiltonian run."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from ppl.language.program import scalars
from ppl.mcmc import records
from ppl.mcmc.failures import is_mistake
from ppl.methods.interface import Draws
from ppl.runtime.arrays import Floats, Integers
from ppl.runtime.codes import FAILED_SOLVE

# The mean rank of the divergent draws is this many standard errors from the middle, for a parameter that is named.
TELLING = 3.0
# The walkers disagree if their means' variance exceeds TOLERATED times what it should be, beyond this chance.
TOLERATED, CHANCE = 1.5, 1e-6
# The draws of each walker that the comparison reads.
FEWEST_READ, MOST_READ = 12, 64
# The share of each tail that is clipped in the search for slow walkers.
TAIL = 0.05
MOST_NAMED, MOST_TELLING = 4, 2
OTHER_METHOD = 'sampler="pmmh" or "gibbs"'


def _parameters(draws: Draws) -> Iterator[tuple[str, int]]:
    """The label and the place among the values of each parameter that has a prior and that the results show."""
    for place, item in enumerate(draws.problem.program.values):
        definition = item.definition
        if item.is_parameter and not definition.hidden and (definition.written or definition).random:
            yield item.label, place


def _where(draws: Draws, diverging: Floats) -> list[str]:
    """The parameters whose values set the divergent draws apart."""
    found = []
    for label, place in _parameters(draws):
        own = draws.trace.values[..., place]
        ordered, picked = np.sort(own, axis=None), own.ravel()[diverging]
        rank = (
            sum(np.searchsorted(ordered, picked, side).mean() for side in ("left", "right")) / (2 * own.size)
            - 0.5
        )
        if (score := abs(rank) * np.sqrt(12 * len(picked))) > TELLING:
            found.append((-score, f"{label} is {'large' if rank > 0 else 'small'}"))
    return [text for _, text in sorted(found)[:MOST_TELLING]]


def divergences(draws: Draws) -> Iterator[str]:
    notes = draws.trace.trajectories.reshape(-1, records.NOTES)
    if not (diverging := notes[:, records.DIVERGING] > 0).any():
        return
    owners = draws.sampler.target.owners
    fastest = Counter(owners[int(at) % len(owners)].name for at in notes[diverging, records.FASTEST])
    names = ", ".join(name for name, _ in fastest.most_common(MOST_NAMED))
    where = f", mostly where {' and '.join(found)}" if (found := _where(draws, diverging)) else ""
    codes = draws.trace.overflow[is_mistake(draws.trace.overflow) | (draws.trace.overflow >= FAILED_SOLVE)]
    cause = ""
    if codes.size and (fault := draws.problem.layout.faults.get(int(codes[0]))):
        reason = fault.hazard.reason if fault.hazard else "the differential equations could not be solved"
        place = f"{fault.definition.label} on line {fault.definition.span.line}"
        cause = f" In {codes.size} of them, {place} had no value: {reason}."
    yield (
        f"{diverging.sum():,} of {len(notes):,} draws had a divergent trajectory, along {names}{where}.{cause} "
        "The posterior is too sharply curved there for the sampler's steps, so the draws may leave that part out. "
        f"Rule it out with the priors, or compare with {OTHER_METHOD}."
    )


def separate_modes(draws: Draws) -> Iterator[str]:
    if len(shares := draws.config["modes"]):
        yield (
            f"The posterior has {len(shares)} separate modes, and a Hamiltonian sampler does not cross between them. "
            "So the draws do not weigh them rightly: by Laplace's method their shares are about "
            f"{', '.join(f'{share:.0%}' for share in shares)}. Keep one mode by bounding a sign or an order in the "
            'priors. With up to a few dozen parameters, sampler="pmmh" does cross.'
        )


def _by_walker(walkers: Integers) -> tuple[Integers, ...]:
    """The index that regroups (chains, draws, ...) as a chain for each walker. `walkers` says whose each draw is.

    Each walker keeps its last draws in their order, as many as the shortest has.
    """
    labels = (walkers + (walkers.max() + 1) * np.arange(len(walkers))[:, None]).ravel()
    sizes = np.unique(labels, return_counts=True)[1]
    places = np.argsort(labels, kind="stable")[sizes.cumsum()[:, None] + np.arange(-sizes.min(), 0)]
    return np.unravel_index(places, walkers.shape)


def disagreeing_walkers(draws: Draws) -> Iterator[str]:
    """A chain pools its walkers, so R-hat would not show one that is held in a place of its own."""
    program, trace = draws.problem.program, draws.trace
    places = _by_walker(trace.trajectories[..., records.WALKER].astype(np.int64))
    if (each := places[0].shape[1]) < FEWEST_READ:
        return
    at = tuple(place[:, np.linspace(0, each - 1, min(each, MOST_READ)).astype(int)] for place in places)
    names = [label for label, place in _parameters(draws) if _disagree(trace.values[*at, place])]
    if draws.sampler.target.size > draws.sampler.target.unknowns:
        for place, state in enumerate(scalars(program.kept_transitions)):
            if state.definition.random and _disagree(trace.paths[*at, :, place]).any():
                names.append(f"the path of {state.name}")
    if names and not len(draws.config["modes"]):
        listed = ", ".join([*dict.fromkeys(names)][:MOST_NAMED])
        yield (
            f"Do not trust this fit: the walkers within its chains disagree about {listed}, "
            f"so its ESS is too high. There may be several modes. Compare with {OTHER_METHOD}."
        )


def slow_walkers(draws: Draws) -> Iterator[str]:
    """The other walkers' draws lie between two stretches of one, so the ESS misses any correlation of those."""
    trace = draws.trace
    walkers = trace.trajectories[..., records.WALKER].astype(np.int64)
    stretch, places = (
        round(walkers.size / (len(walkers) + np.count_nonzero(np.diff(walkers)))),
        _by_walker(walkers),
    )
    if not (used := places[0].shape[1] // (4 * stretch) * 4 * stretch):
        return
    # The ESS is that of the ranks, to which a visit to a long tail matters little.
    bounds = np.quantile(trace.values[:, :: 1 + walkers.shape[1] // MOST_READ], [TAIL, 1 - TAIL], axis=(0, 1))
    quarters = [
        trace.values[chain[:used], draw[:used]]
        .clip(*bounds)
        .reshape(used // (4 * stretch), 4, stretch, -1)
        .mean(axis=2)
        for chain, draw in zip(*places, strict=True)
    ]
    slow = _differ(np.concatenate(quarters))
    if names := [label for label, place in _parameters(draws) if slow[place]]:
        yield (
            f"Do not trust this fit: the walkers within its chains move slowly in {', '.join(names[:MOST_NAMED])}, "
            f"so its ESS is too high. Use a larger thin, or compare with {OTHER_METHOD}."
        )


def _disagree(draws: Floats) -> Floats:
    """For (walkers, draws, ...), whether the walkers' means differ by more than their own draws explain."""
    return _differ(np.stack([part.mean(axis=1) for part in np.array_split(draws, 4, axis=1)], axis=1))


def _differ(quarters: Floats) -> Floats:
    """The means of each group's four quarters give the error of its mean, autocorrelation included."""
    from scipy import special

    if (groups := len(quarters)) < 2:
        return np.zeros(quarters.shape[2:], bool)
    ratio = 4 * quarters.mean(axis=1).var(axis=0, ddof=1) / quarters.var(axis=1, ddof=1).mean(axis=0)
    return special.fdtrc(groups - 1, 3 * groups, ratio / TOLERATED) < CHANCE
