"""STRUCTURE files (Pritchard, Stephens and Donnelly 2000), whose layout has to be read from their content."""

from collections import Counter
from typing import Any

import numpy as np

from ppl.data.genotype_layouts import ABSENT, POPULATION_TITLES, WHOLE, Genotypes, Line, Options, alleles_in
from ppl.data.tables import LABEL_TITLES


def read_structure(lines: list[Line], options: Options) -> Genotypes:
    """Perhaps a line of loci; then one or two lines an individual, perhaps led by a label and a population."""
    header = lines[0].text.split() if _has_header(lines, options) else None
    body = lines[1:] if header else lines
    if not body:
        raise options.refuse(
            lines[0].number, "this header has no individual after it. Add them.", "header=False if it is one"
        )
    rows = [line.text.split() for line in body]
    width = Counter(map(len, rows)).most_common(1)[0][0]
    for line, row in zip(body, rows, strict=True):
        if len(row) != width:
            problem = (
                f"this line has {len(row)} fields, and most have {width}. "
                "Write -9 for a missing allele, and keep spaces out of labels."
            )
            raise options.refuse(
                line.number, problem, *(["header=True if it names the loci"] * (line is lines[0]))
            )
    words = np.array(rows)
    while header and header[0].lower() in LABEL_TITLES | POPULATION_TITLES and len(header) > 1:
        header = header[1:]
    each, labelled, lead = _structure_layout(words, header, body[0].number, options)
    if each == 2 and labelled:
        for place in range(0, len(words), 2):
            if place + 1 == len(words) or words[place, 0] != words[place + 1, 0]:
                problem = f"{words[place, 0]} has no second line. Add it."
                raise options.refuse(body[place].number, problem, "rows=1 if each individual has one line")
    people = len(words) // each
    alleles = (
        words[:, lead:].reshape(people, 2, -1).transpose(0, 2, 1)
        if each == 2
        else words[:, lead:].reshape(people, -1, 2)
    )
    populated = lead - options.extra_columns > labelled
    return Genotypes(
        alleles_in(alleles, options, lambda person: body[person * each].number),
        words[::each, 0].tolist() if labelled else None,
        header and header[:: len(header) // alleles.shape[1]],
        words[::each, int(labelled)].tolist() if populated else None,
    )


def _has_header(lines: list[Line], options: Options) -> bool:
    if options.header is not None:
        return options.header
    first, *rest = (line.text.split() for line in lines[:3])
    if not rest:
        return False

    def numbers(row: list[str]) -> int:
        return sum(bool(WHOLE.fullmatch(word)) for word in row)

    if numbers(first) == 0 and numbers(rest[0]):
        return True
    if len(first) == len(rest[0]) or (not WHOLE.fullmatch(first[0]) and numbers(first) > 0):
        return False
    if numbers(first) == 0 or first == [str(number + 1) for number in range(len(first))]:
        return len(first) < len(rest[0])
    problem = f"this line has {len(first)} fields, and the next has {len(rest[0])}."
    raise options.refuse(
        lines[0].number, problem, "header=True if it names the loci", "header=False once it is mended"
    )


def _structure_layout(
    words: Any, header: list[str] | None, line: int, options: Options
) -> tuple[int, bool, int]:
    """The lines for each individual, whether there are labels, and the columns before the loci."""
    count, width = words.shape
    first = words[:, 0]

    def is_text(place: int) -> bool:
        """Whether the column cannot be a locus: an allele is a number, or a single letter if the last column's are."""
        lettered = all(len(word) == 1 or word.lower() in ABSENT for word in words[:, -1])
        return all(
            not WHOLE.fullmatch(word) and word.lower() not in ABSENT for word in words[:2, place]
        ) and not (
            lettered
            and all(len(word) == 1 for word in words[:2, place])
            and not WHOLE.fullmatch(words[0, -1])
        )

    pairs = int((first[:-1] == first[1:]).sum())
    doubled = (
        header is not None
        and len(header) % 2 == 0
        and all(_same_locus(*pair) for pair in zip(header[::2], header[1::2], strict=True))
    )

    def fits(each: int, labelled: bool, populated: bool) -> bool:
        lead = labelled + populated + options.extra_columns
        loci, odd = divmod(width - lead, 3 - each)
        if (
            odd
            or loci < 1
            or (header and len(header) != loci * (1 + (doubled and each == 1)))
            or is_text(lead)
        ):
            return False
        if any(
            given not in (None, found)
            for given, found in (
                (options.rows, each),
                (options.labels, labelled),
                (options.population, populated),
            )
        ):
            return False
        if labelled and options.rows is None:
            # Labels come once each, or in pairs. If most do, a stray line is reported later.
            distinct = len(set(first))
            if not (
                pairs * 4 > count and distinct * 4 >= count
                if each == 2
                else pairs * 4 <= count and distinct * 2 > count
            ):
                return False
        if each == 2 and count % 2 and not labelled:
            return False
        column = words[:, int(labelled)]
        steady = each == 1 or count % 2 or (column[::2] == column[1::2]).all()
        return not populated or bool(options.population) or (steady and "-9" not in column)

    layouts = [
        (each, labelled, populated)
        for each in (1, 2)
        for labelled in (True, False)
        for populated in (True, False)
        if fits(each, labelled, populated)
    ]
    # Text, or a different value for each of many individuals, is a label.
    if any(layout[1] for layout in layouts) and (
        is_text(0) or (count >= 8 and len(set(first)) in (count, pairs))
    ):
        layouts = [layout for layout in layouts if layout[1]]
    if not layouts:
        loci = f" and {len(header)} loci in the header" if header else ""
        problem = (
            f"{width} fields in each line{loci} fit no layout of a label, "
            "a population and two alleles at each locus."
        )
        raise options.refuse(
            line, problem, "extra_columns=1 (or more) to skip columns before the loci", "rows=1 or rows=2"
        )
    questions = (
        ("each line could be an individual, or half of one.", "rows=1", "rows=2"),
        ("the first column could be labels, or not.", "labels=True", "labels=False"),
        (
            f"column {layouts[0][1] + 1} could be the population, or a locus.",
            "population=True",
            "population=False",
        ),
    )
    for place, question in enumerate(questions):
        if len({layout[place] for layout in layouts}) > 1:
            raise options.refuse(line, *question)
    each, labelled, populated = layouts[0]
    return each, labelled, labelled + populated + options.extra_columns


def _same_locus(first: str, second: str) -> bool:
    """As in `D3S1 D3S1`, or `D3S1.1 D3S1.2`."""
    return first == second or (
        first[:-1] == second[:-1] and first[-2:] + second[-2:] in (".1.2", "_a_b", ".a.b")
    )
