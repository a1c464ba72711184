"""Replaces each `Stationary()` by the law that it stands for.

States whose transitions share nothing are independent, so each group of them gets a law of its own.
"""

from dataclasses import replace

from sympy import Symbol

from ppl.analysis.rewriting.stationary_chain import chain_law
from ppl.analysis.rewriting.stationary_gaussian import gaussian_law
from ppl.analysis.rewriting.stationary_group import Group, Start
from ppl.language.catalogue import Report
from ppl.language.differential import is_differential
from ppl.language.ordering import ordered
from ppl.language.program import AFTER_ROW, CLOCK_TIME, STATIONARY, TIME, Definition, Program


def with_stationary_laws(program: Program) -> Program:
    if not any(map(_is_stationary, program.first_states)):
        return program
    firsts, parameters, report = (
        {item.symbol: item for item in program.first_states},
        list(program.parameters),
        Report(),
    )
    for transitions in _groups(program):
        with report.catching():
            group = _group(program, transitions, firsts)
            random = [item for item in transitions if item.random]
            law = (
                chain_law
                if random and all(item.distribution.family.discrete for item in random)
                else gaussian_law
            )
            derived, definitions = law(group)
            parameters += derived
            firsts |= {item.symbol: item for item in definitions}
    report.raise_any()
    return replace(
        program, parameters=tuple(parameters), first_states=ordered(firsts.values(), report, checked=False)
    )


def _is_stationary(item: Definition | None) -> bool:
    return bool(item and item.random and item.distribution.family is STATIONARY)


def _groups(program: Program) -> list[tuple[Definition, ...]]:
    """For each group, the transitions of its states and of all that they depend on."""
    by_symbol = {
        symbol: item
        for state, item in zip(program.states, program.transitions, strict=True)
        for symbol in (state.now, state.before, state.past)
    }
    groups: list[set[Definition]] = []
    for first in filter(_is_stationary, program.first_states):
        found, waiting = set(), [by_symbol[first.symbol]]
        while waiting:
            if (item := waiting.pop()) not in found:
                found.add(item)
                waiting += [by_symbol[symbol] for symbol in item.reads if symbol in by_symbol]
        touching = [group for group in groups if group & found]
        groups = [group for group in groups if group not in touching] + [found.union(*touching)]
    return [tuple(item for item in program.transitions if item in group) for group in groups]


def _group(program: Program, transitions: tuple[Definition, ...], firsts: dict[Symbol, Definition]) -> Group:
    states, starts = {state.now: state for state in program.states}, []
    declared = next(firsts[item.symbol] for item in transitions if _is_stationary(firsts.get(item.symbol)))
    group = Group(program, transitions, (), declared)
    changing = {TIME: "t", CLOCK_TIME: "t", AFTER_ROW: "a state that is reset"}
    changing |= {
        symbol: item.name
        for item in program.columns
        for symbol in (item.now, item.before, item.past, item.slope)
    }
    for item in transitions:
        if is_differential(item):
            raise group.refusal(f"{item.label} on line {item.span.line} is a differential equation")
        if read := sorted(changing[symbol] for symbol in item.reads & changing.keys()):
            remedy = "Move that term to the observation, or give the first value a prior."
            raise group.refusal(
                f"{item.label} on line {item.span.line} reads {read[0]}, so it changes with time", remedy
            )
        state, first = states[item.symbol], firsts.get(item.symbol)
        # A first value that the transition gives has to be drawn with the states that it moves.
        implied = first is not None and first.span == item.span
        if first and (_is_stationary(first) or (implied and item.random)):
            window = firsts.get(state.past)
            earlier = program.first_index - window.first_row if window and _is_stationary(window) else 0
            starts.append(Start(state, item, first, window, earlier))
        elif first and not implied and state in program.lagged:
            remedy = f"Write {first.label} ~ Stationary() too, or give both a prior."
            raise group.refusal(
                f"it depends on {item.name}, which starts otherwise on line {first.span.line}", remedy
            )
    return replace(group, starts=tuple(starts))
