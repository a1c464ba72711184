"""Genepop files, and tables of genotypes."""

import re
from collections import Counter
from typing import Any

import numpy as np

from ppl.data.alleles import ABSENT, alleles_in_text
from ppl.data.genotype_files import POPULATION_TITLES, Genotypes, Line, Options
from ppl.data.tables import LABEL_TITLES, RawTable


def read_genepop(lines: list[Line], options: Options) -> Genotypes:
    """A title; the loci; and after each line `Pop`, a line `name, 0102 0304` for each individual."""
    marks = [bool(re.fullmatch(r"pop(\s[^,]*)?", line.text, re.I)) for line in lines]
    if True not in marks[1:]:
        raise options.refuse(None, "a Genepop file needs a title, the loci, and then a line `Pop`. Add them.")
    begin = marks.index(True, 1)
    named = [line for line in lines[:begin] if line.number > 1]
    loci = [name.strip() for line in named for name in line.text.split(",") if name.strip()]
    people: list[tuple[Line, str, int, list[str]]] = []
    population = 0
    for line, is_mark in zip(lines[begin:], marks[begin:], strict=True):
        name, comma, rest = line.text.rpartition(",")
        if is_mark:
            population += 1
        elif not comma and people and len(people[-1][3]) < len(loci):
            people[-1][3].extend(rest.split())
        elif not comma:
            raise options.refuse(line.number, "this line has no comma. Write `name, 0102 0304`.")
        else:
            people.append((line, name.strip(), population, rest.split()))
    if not people or not loci:
        raise options.refuse(
            lines[begin].number, "there must be loci before this `Pop`, and individuals after it."
        )
    if len(loci) == 1 and len(loci[0].split()) == len(people[0][3]):
        loci = loci[0].split()
    for line, _, _, cells in people:
        if len(cells) != len(loci):
            raise options.refuse(
                line.number,
                (
                    f"this individual has {len(cells)} genotypes, and there are {len(loci)} loci. "
                    "Write 0000 for a missing one."
                ),
            )
    words = np.full((len(people), len(loci), 2), "", "U3")
    for locus, title in enumerate(loci):
        cells = [person[3][locus] for person in people]
        width = Counter(len(cell) for cell in cells if cell.strip("0")).most_common(1) or [(4, 0)]
        for person, cell in enumerate(cells):
            if cell.strip("0") and not (
                re.fullmatch(r"[0-9]{2,4}|[0-9]{6}", cell) and len(cell) == width[0][0]
            ):
                problem = (
                    f"{cell[:40]!r} at {title} must be two alleles, each of 2 digits or each "
                    "of 3, like the others there. Restore any leading zero."
                )
                raise options.refuse(people[person][0].number, problem)
            half = len(cell) // 2 if len(cell) > 3 else len(cell)
            words[person, locus] = [
                allele if allele.strip("0") else "" for allele in (cell[:half], cell[half:])
            ]
    alleles = alleles_in_text(words, options, lambda person: people[person][0].number)
    return Genotypes(alleles, [person[1] for person in people], loci, [str(person[2]) for person in people])


def split_cell(cell: str) -> list[str]:
    return [allele.strip() for allele in re.split(r"[/|:]", cell)]


def read_table(table: RawTable, options: Options) -> Genotypes:
    """A row for each individual. Columns before the first with a cell such as 166/178 describe the individuals."""
    cells = [
        [
            "" if cell is None or cell != cell else str(cell).strip()
            for cell in np.asarray(column, object).tolist()
        ]
        for column in map(_without_na, table.columns)
    ]
    titles = [name.lower() for name in table.names]
    described = LABEL_TITLES | POPULATION_TITLES
    paired = [
        title not in described and any(len(split_cell(cell)) > 1 for cell in column)
        for title, column in zip(titles, cells, strict=True)
    ]
    if not any(paired):
        problem = (
            "no cell holds a genotype such as 166/178. "
            "Write them so, or give the array as columns y1_1, y1_2, ..."
        )
        raise options.refuse(table.lines[0] if table.lines else None, problem)

    def line_of(person: int) -> int | None:
        return table.lines[person] if table.lines else None

    blank = [all(cell.lower() in ABSENT | {"0"} for cell in column) for column in cells]
    loci = [
        place
        for place, title in enumerate(titles)
        if paired[place] or (blank[place] and title not in described and place > 0)
    ]
    copies = max(len(split_cell(cell)) for place in loci for cell in cells[place])
    others = [place for place in range(len(titles)) if place not in loci]
    words = np.full((len(cells[0]), len(loci), copies), "", object)
    for place in loci + [
        place for place in others if place > paired.index(True) and titles[place] not in described
    ]:
        for person, cell in enumerate(cells[place]):
            if len(alleles := split_cell(cell)) == copies:
                words[person, loci.index(place)] = alleles
            elif cell.lower() not in ABSENT | {"0"} | (options.missing or set()):
                problem = (
                    f"{cell[:40]!r} in column {table.names[place]} is not {copies} "
                    f"alleles, as in {'/'.join(['166'] * copies)}."
                )
                raise options.refuse(
                    line_of(person),
                    f"{problem} Write NA for a missing one, and put other columns before the loci.",
                )
    population = next((place for place in others if titles[place] in POPULATION_TITLES), None)
    label = next(
        (place for place in others if titles[place] in LABEL_TITLES - {""}),
        next((place for place in others if place != population), None),
    )
    return Genotypes(
        alleles_in_text(words, options, line_of),
        table.row_names if label is None else cells[label],
        [table.names[place] for place in loci],
        None if population is None else cells[population],
    )


def _without_na(column: Any) -> Any:
    return column.astype(object).where(column.notna(), None) if hasattr(column, "notna") else column
