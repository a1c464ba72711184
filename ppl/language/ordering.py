"""Puts each statement after those that it reads."""

import graphlib
import heapq
from collections.abc import Iterable, Sequence

from ppl.distributions.arrays import elements_of
from ppl.language.catalogue import Mistake, Report
from ppl.language.declarations import Declaration, index_text
from ppl.language.program import Definition


def translation_order(declarations: Sequence[Declaration]) -> list[Declaration]:
    """By the names in their text, so that translating one seldom has to wait for another."""
    by_name: dict[str, list[Declaration]] = {}
    for declaration in declarations:
        by_name.setdefault(declaration.name, []).append(declaration)
    order: list[Declaration] = []
    entered: set[str] = set()
    stack = [(name, False) for name in reversed(by_name)]
    while stack:
        name, leaving = stack.pop()
        if leaving:
            order += by_name[name]
        elif name not in entered:
            entered.add(name)
            nodes = (
                node for item in by_name[name] for node in item.walk() if node.kind in ("name", "indexed")
            )
            read = (
                node.parts[0].text
                for node in nodes
                if not any(index_text(at).startswith("t-") for at in node.parts[1:2])
            )
            stack += [(name, True), *((other, False) for other in read if other in by_name)]
    return order


def _looks_back(definition: Definition) -> bool:
    """Whether an array reads only those of its own elements that come before the one being defined."""
    for formula in definition.formulas:
        for read in elements_of(definition.symbol, formula):
            shifts = [at - index for at, index in zip(read.args[1:], definition.indices, strict=True)]
            moved = next((shift for shift in shifts if shift != 0), None)
            if moved is None or not (moved.is_Integer and moved < 0):
                return False
    return True


def ordered(
    definitions: Iterable[Definition], report: Report, checked: bool = True
) -> tuple[Definition, ...]:
    """Otherwise as written. A circle is reported, and cut.

    Unless `checked`, an array that reads itself is known to read only its earlier elements.
    """
    items = sorted(definitions, key=lambda definition: definition.span.begin)
    places = {item.symbol: place for place, item in enumerate(items)}
    graph = {
        place: {places[read] for read in item.reads if read in places} for place, item in enumerate(items)
    }
    for place, item in enumerate(items):
        if place in graph[place] and (not checked or _looks_back(item)):
            graph[place].remove(place)
    while True:
        sorter = graphlib.TopologicalSorter({place: sorted(reads) for place, reads in graph.items()})
        try:
            sorter.prepare()
            break
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            first = items[cycle[0]]
            remedy = "Break the circle." + " Read one of them at [t-1]." * ("[t" in first.label)
            remedy += " An element may read those before it, as in a[k-1]." * bool(first.indices)
            report.add(
                Mistake.CYCLE.error(" needs ".join(items[at].label for at in cycle), remedy, first.span)
            )
            graph[cycle[0]].remove(cycle[1])
            if report.full:
                report.raise_any()
    order: list[Definition] = []
    ready: list[int] = []
    while sorter.is_active():
        for place in sorter.get_ready():
            heapq.heappush(ready, place)
        order.append(items[place := heapq.heappop(ready)])
        sorter.done(place)
    return tuple(order)
