"""Where each of a program's quantities lives in the arrays, and what each fault code means."""

from dataclasses import dataclass

from sympy import Symbol

from ppl.language.program import TIME, Definition, Hazard, Program


@dataclass(frozen=True)
class Fault:
    definition: Definition
    hazard: Hazard | None  # None for arithmetic that left the range of floats


def table_columns(program: Program) -> list[Symbol]:
    return [TIME, *(series.now for series in program.columns), *(series.before for series in program.columns)]


class Layout:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.columns = {symbol: index for index, symbol in enumerate(table_columns(program))}
        self.states = {series.now: index for index, series in enumerate(program.states)}
        self.values = {definition.symbol: index for index, definition in enumerate(program.values)}
        self.faults: dict[int, Fault] = {}
        self._codes: dict[tuple[str, Hazard | None], int] = {}
        for definition in (
            program.parameters + program.first_states + program.transitions + program.observations
        ):
            for hazard in (None, *definition.hazards):
                code = 2 * len(self.faults) + (hazard is None)
                self.faults[code] = Fault(definition, hazard)
                self._codes[definition.label, hazard] = code

    def code(self, definition: Definition, hazard: Hazard | None = None) -> int:
        return self._codes[definition.label, hazard]

    def data_sources(self, step: str) -> dict[Symbol, str]:
        return {symbol: f"context.table[{step}, {index}]" for symbol, index in self.columns.items()}
