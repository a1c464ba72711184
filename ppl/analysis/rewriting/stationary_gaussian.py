"""The stationary law of linear Gaussian states, s = c + T s + R w.

Its mean solves m = c + T m, and its covariance P = T P T' + R R'. Each first value is Normal given those before it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy
from sympy import Expr, S

from ppl.analysis.rewriting.routines import StationaryLaw
from ppl.analysis.rewriting.stationary_group import NO_LAW, Group, Start
from ppl.analysis.structure.algebra import Unsuited, affine
from ppl.analysis.structure.linear import Key, dynamics
from ppl.analysis.structure.unrolling import elements
from ppl.distributions.arrays import Axis, Index, element, free_indices, summed
from ppl.distributions.distribution import Distribution
from ppl.distributions.evaluation import evaluate, grid
from ppl.distributions.families import LOG_NORMAL, NORMAL, Family
from ppl.distributions.functions import absolute, choose, equal, less, less_equal, maximum
from ppl.language.program import Definition, Hazard, flat_index, plain_symbol, symbols_in

UNIT_ROOT = "it has a unit root or explodes, whatever the parameters"


def gaussian_law(group: Group) -> tuple[list[Definition], list[Definition]]:
    """The derived parameters that the law needs, and the first states."""
    if not any(item.random for item in group.transitions):
        raise group.refusal("no part of its transition is random")
    if (first := _autoregression(group)) is not None:
        return [], [first]
    try:
        components, phase, named = dynamics(
            replace(
                group.program,
                transitions=group.transitions,
                states=group.states,
                first_states=(),
                observations=(),
            ),
            {start.state.now for start in group.starts},
        )
    except Unsuited as reason:
        remedy = "Stationary() is for linear Gaussian states and finite Markov chains. Give the first value a prior."
        raise group.refusal(str(reason), remedy) from None
    # The earlier values come first, so that nothing is drawn given a state that an observation may determine.
    drawn = [(start, _earlier(start, group.program.first_index)) for start in group.starts if start.earlier]
    drawn += [(start, start.first) for start in group.starts]
    keys = [_key(start, item, at) for start, item in drawn for at, _ in elements(item)]
    rows = dict(zip(components, phase.rows, strict=True))
    read = {symbol for form in phase.rows for symbol in form}
    keys += [key for key, item in components.items() if key not in {*keys} and item.before in read]
    size, noises = len(keys), len(phase.noises)
    slots = {components[key].before: (column, size) for column, key in enumerate(keys)} | {
        S.One: (size**2, 1)
    }
    slots |= {noise: (size * (size + 1) + column, noises) for column, noise in enumerate(phase.noises)}
    entries = {}
    for row, key in enumerate(keys):
        for symbol, value in rows[key].items():
            for name in reversed(named):
                value = value.xreplace({name: named[name]})
            entries[slots[symbol][0] + row * slots[symbol][1]] = value
    if _is_never_stable({slot: value for slot, value in entries.items() if slot < size**2}, size):
        raise group.refusal(UNIT_ROOT)
    routine = StationaryLaw(tuple(sorted(entries.items())), size, noises)
    law = group.solved(routine, (size + 1, size), lambda row, column: equal(row, column + 1))
    definitions = _conditionals(law, drawn)
    windows = [_window(start, definitions, drawn) for start in group.starts if start.window]
    return [law], definitions + windows


def _family(start: Start) -> Family:
    return (
        LOG_NORMAL
        if start.transition.random and start.transition.distribution.family is LOG_NORMAL
        else NORMAL
    )


def _autoregression(group: Group) -> Definition | None:
    """The closed form, where each element depends on its own last value alone. It keeps a variance conjugate."""
    start, item = group.starts[0], group.transitions[0]
    if (
        len(group.transitions) > 1
        or start.window
        or item.helpers
        or not item.random
        or item.symbol in item.reads
    ):
        return None
    law, last, before = (
        item.distribution,
        plain_symbol("last#stationary"),
        element(start.state.before, *item.indices),
    )
    if law.family not in (NORMAL, LOG_NORMAL) or law.truncated:
        return None
    mean, sd = law.arguments
    form = affine(mean.xreplace({before if law.family is NORMAL else sympy.log(before): last}), [last])
    if form is None or start.state.before in symbols_in([*form.values(), sd]):
        return None
    slope = form.get(last, S.Zero)
    unstable = less_equal(1, absolute(slope))
    if slope.free_symbols == {*free_indices(slope)} and evaluate(unstable, grid(free_indices(slope))).any():
        raise group.refusal(UNIT_ROOT)
    stable = choose(unstable, 0, slope)
    offset = form.get(S.One, S.Zero)
    # Written as mu + phi * (x[t-1] - mu), the mean is just mu.
    centre = next(
        (part for part in mean.atoms(sympy.Symbol, element) if offset == part - slope * part),
        offset / (1 - stable),
    )
    first = Distribution(law.family, (centre, sd / sympy.sqrt(1 - stable**2)))
    hazards = (Hazard(unstable, NO_LAW, rejects=True),) if unstable.free_symbols - {*item.indices} else ()
    return start.drawn(first, indices=item.indices, hazards=hazards)


def _earlier(start: Start, first_index: int) -> Definition:
    """The values before the first, the oldest first."""
    counter, first = Index(f"k#{start.state.now}", Axis("", start.earlier)), start.first
    time = first_index - start.earlier - 1 + counter
    label = first.label.replace(
        f"[{first_index}", f"[{first_index - 1}" if start.earlier == 1 else f"[k-{counter - time}", 1
    )
    symbol = plain_symbol(f"{label}#whole")
    return replace(first, label=label, symbol=symbol, indices=(counter, *first.indices), time=time)


def _key(start: Start, item: Definition, at: tuple[int, ...]) -> Key:
    return (
        (start.state.now, at)
        if item is start.first
        else (start.state.past, (start.earlier + 1 - at[0], *at[1:]))
    )


def _conditionals(law: Definition, drawn: Sequence[tuple[Start, Definition]]) -> list[Definition]:
    """The law's first row is the mean. Below it, the Cholesky factor lies under the regression weights."""
    definitions, offsets = [], np.cumsum([0, *(item.size for _, item in drawn)]).tolist()
    for count, (start, item) in enumerate(drawn):
        place = offsets[count] + flat_index(item.indices)
        mean = element(law.symbol, S.One, place)
        for offset, (source, other) in zip(offsets, drawn[: count + (item.size > 1)], strict=False):
            indices = [Index(f"j#{index.name}", index.axis) for index in other.indices]
            earlier, value = offset + flat_index(indices), element(other.symbol, *indices)
            gap = (sympy.log(value) if _family(source) is LOG_NORMAL else value) - element(
                law.symbol, S.One, earlier
            )
            term = element(law.symbol, earlier + 1, place) * gap
            mean += summed(choose(less(earlier, place), term, 0) if other is item else term, indices)
        distribution = Distribution(_family(start), (mean, element(law.symbol, place + 1, place)))
        definitions.append(replace(start, first=item).drawn(distribution, stationary=(law.symbol, place)))
    return definitions


def _window(
    start: Start, definitions: Sequence[Definition], drawn: Sequence[tuple[Start, Definition]]
) -> Definition:
    """A lag that is not needed holds the oldest value that is."""
    assert start.window
    lag, *indices = start.window.indices
    oldest = next(item for item, (own, _) in zip(definitions, drawn, strict=True) if own is start)
    value = element(oldest.symbol, *[maximum(start.earlier + 1 - lag, S.One)] * bool(start.earlier), *indices)
    return replace(start.window, value=value, first_row=0)


def _is_never_stable(entries: dict[int, Expr], size: int) -> bool:
    """Whether T has the same eigenvalue on or outside the unit circle at two arbitrary values of the parameters."""
    roots = []
    for seed in range(2):
        random, matrix = np.random.default_rng(seed), np.zeros(size**2)
        reads = {part for value in entries.values() for part in value.atoms(element, sympy.Symbol)}
        known = {
            part: sympy.Float(random.uniform(0.1, 0.9))
            for part in sorted(reads, key=str)
            if part.free_symbols
        }
        for slot, value in entries.items():
            matrix[slot] = evaluate(value.xreplace(known), {})
        roots.append(np.linalg.eigvals(np.nan_to_num(matrix, posinf=0.0, neginf=0.0).reshape(size, size)))
    # Rounding splits a repeated root by far more than it moves a simple one.
    return any(abs(root) > 1 - 1e-9 and abs(roots[1] - root).min() < 1e-4 for root in roots[0])
