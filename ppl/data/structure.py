"""STRUCTURE files (Pritchard, Stephens and Donnelly 2000), with the rows and columns of version 2.3's manual.

The program takes the layout from a file of parameters. Here it has to be read from the content.
"""

import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppl.data.alleles import ABSENT, WHOLE, Vocabulary, alleles_in
from ppl.data.genotype_files import POPULATION_TITLES, Genotypes, Line, Options, is_comment
from ppl.data.structure_checks import likelier_ploidy
from ppl.data.structure_layouts import Body, Layout, layout_of
from ppl.data.tables import LABEL_TITLES

MOST_LEADING_ROWS = 3  # marker names, recessive alleles and map distances
NOT_AMBIGUOUS = -999  # in the row of recessive alleles, a polyploid locus whose copy numbers are known
COLUMN_TITLES = (
    LABEL_TITLES | POPULATION_TITLES | {"popflag", "flag", "locdata", "location", "phenotype", "sex"}
)
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?", re.I)


@dataclass(frozen=True)
class _Row:
    line: int
    codes: Any
    vocabulary: tuple[Any, Any]  # for each code, its word, and its number or NaN

    def __len__(self) -> int:
        return len(self.codes)

    @property
    def words(self) -> list[str]:
        return self.vocabulary[0][self.codes].tolist()

    @property
    def numbers(self) -> Any:
        return self.vocabulary[1][self.codes]

    @property
    def has_fraction(self) -> bool:
        return bool((self.numbers % 1 > 0).any())


def read_structure(lines: list[Line], options: Options) -> Genotypes:
    """Perhaps rows about the loci; then each individual's rows, perhaps followed by a row of phase."""
    if any(line.text.startswith("# Stacks") for line in lines[:1]) and options.missing is None:
        options = replace(options, missing=ABSENT | {"0"})
    rows = _rows(lines, options)
    rows, phase, options = _without_phase(rows, options)
    width = Counter(map(len, rows[: MOST_LEADING_ROWS - 1 : -1] or rows[-1:])).most_common(1)[0][0]
    names, recessive, distances, rest = _leading_rows(rows, width, options)
    for row in rest:
        if len(row) != width:
            problem = (
                f"this line has {len(row)} fields, and most have {width}. "
                "Write -9 for a missing allele, and keep spaces out of labels."
            )
            raise options.refuse(row.line, problem, *["header=True if it names the loci"] * (row is rows[0]))
    by_locus = [row for row in (recessive, distances, *phase) if row]
    loci = len(names or by_locus[0]) if by_locus else None
    for row in by_locus:
        if len(row) != loci:
            problem = f"this line has {len(row)} fields. It needs one for each of the {loci} loci."
            raise options.refuse(row.line, problem)
    absent = ABSENT | {code.lower() for code in options.missing or ()}
    cells = np.stack([row.codes for row in rest])
    words, numbers = rest[0].vocabulary
    # A table with gaps in it is often saved with 166.0 for 166.
    plain = np.array([re.sub(r"^(-?[0-9]+)\.0+$", r"\1", word) for word in words], object)
    body = Body(plain, numbers, cells, [row.line for row in rest], absent)
    layout = layout_of(body, names, loci, options)
    codes, firsts = layout.genotypes(body.codes), slice(None, None, layout.rows)
    alleles = alleles_in(body.words, codes, options, body.lines[firsts].__getitem__)
    doubts = [
        _recessive_doubt(recessive, codes, alleles, options),
        _ploidy_doubt(alleles, names, loci, layout, options),
    ]
    return Genotypes(
        alleles,
        words[cells[firsts, 0]].tolist() if layout.labelled else None,
        names and names[:: len(names) // alleles.shape[1]],
        words[cells[firsts, int(layout.labelled)]].tolist() if layout.populated else None,
        doubts=[doubt for doubt in doubts if doubt],
    )


def _rows(lines: list[Line], options: Options) -> list[_Row]:
    """The lines that are not comments, as words."""
    lines, vocabulary = [line for line in lines if not is_comment(line)], Vocabulary()
    if not lines:
        raise options.refuse(None, "there are only comments. It needs a line for each individual.")
    codes = [vocabulary.encode(line.text.split()) for line in lines]
    # Between tabs, a name may have spaces in it.
    body = slice(MOST_LEADING_ROWS if len(lines) > 2 * MOST_LEADING_ROWS else 1, None)
    tabs = {line.text.count("\t") for line in lines[body]}
    if len(set(map(len, codes[body]))) > 1 and len(tabs) == 1 and tabs != {0}:
        cells = ([cell.strip() for cell in line.text.split("\t")] for line in lines)
        codes = [vocabulary.encode(list(filter(None, own))) for own in cells]
    words = vocabulary.words
    numbers = np.array(
        [float(word.replace(",", ".")) if _NUMBER.fullmatch(word) else np.nan for word in words]
    )
    numbers[np.isinf(numbers)] = np.nan
    rows = [_Row(line.number, own, (words, numbers)) for line, own in zip(lines, codes, strict=True)]
    # A label or the first marker's name may begin with #. A comment does not fit the line below it.
    while len(rows) > 1 and rows[0].words[0].startswith("#") and not options.header:
        first, below = rows[:2]
        spare = {len(below) - len(first), len(below) - 2 * len(first)}
        if spare & {0, 1, 2} and len(below) == len(rows[-1]) and not np.isnan(below.numbers).all():
            break
        rows = rows[1:]
    return rows


def _without_phase(rows: list[_Row], options: Options) -> tuple[list[_Row], list[_Row], Options]:
    """The other rows, the rows of phase, and options that say how many lines come between those."""

    def is_phase(row: _Row) -> bool:
        return bool(((row.numbers >= 0) & (row.numbers <= 1)).all())

    if options.phase is False or len(rows) < 2 or not (options.phase or is_phase(rows[-1])):
        return rows, [], options
    width, breaks = len(rows[-2]), []
    # One line holds both copies, and so is wider than the row of phase.
    for each in (1, 2) if width >= 2 * len(rows[-1]) else (2,):
        end = len(rows)
        while (
            end > each
            and is_phase(rows[end - 1])
            and len(rows[end - 1]) == len(rows[-1])
            and all(len(row) == width for row in rows[end - 1 - each : end - 1])
        ):
            end -= each + 1
        phase = rows[end + each :: each + 1]
        others = [row for place, row in enumerate(rows) if place < end or (place - end) % (each + 1) < each]
        evident = any(row.has_fraction for row in phase) or (
            len(phase) > 1 and (len(rows[-1]) < width or all((row.numbers > 1).any() for row in others[end:]))
        )
        leading = end <= MOST_LEADING_ROWS and all(
            len(row) != width for row in rows[:end] if len(rows[-1]) < width
        )
        if phase and leading and (options.phase or evident):
            return others, phase, replace(options, rows=options.rows or each, ploidy=options.ploidy or 2)
        breaks.append(end)
    if options.phase or rows[-1].has_fraction:
        raise options.refuse(
            rows[max(min(breaks) - 1, 0)].line,
            "each individual's one or two lines must be followed by its row of phase, with a probability "
            "for each locus. The individual that ends here is not so. Correct it.",
        )
    return rows, [], options


def _leading_rows(
    rows: list[_Row], width: int, options: Options
) -> tuple[list[str] | None, _Row | None, _Row | None, list[_Row]]:
    """The marker names, the recessive alleles and the map distances, each if it is there; and the other rows."""

    def is_distances(place: int) -> bool:
        """The first marker's distance is -1, which in a row as wide as the others could be a missing allele."""
        if options.map_distances is False or place >= len(rows) - 1:
            return False
        row = rows[place]
        if any(len(above) < len(row) for above in rows[:place]):
            return False
        if row.numbers[0] != -1 or not ((row.numbers >= 0) | (row.numbers == -1)).all():
            return False
        later = rows[place + 1 :]
        return (
            len(row) != width
            or not all(map(WHOLE.fullmatch, row.words))
            or (len(later) % 2 == 0 and not any(-1 in other.numbers for other in later))
        )

    named = options.header
    if named is None:
        places = (place for place in range(MOST_LEADING_ROWS)[::-1] if is_distances(place))
        named = _has_names(rows, width, next(places, None), options)
    names, place = rows[0].words if named else None, int(named)
    while names and len(names) > 1 and names[0].lower() in COLUMN_TITLES:
        names = names[1:]
    has_recessive = options.recessive_alleles
    if has_recessive is None and place < len(rows) - 1:
        row = rows[place]
        narrow = names is not None and len(names) == len(row) != width and not is_distances(place)
        has_recessive = (row.numbers % 1 == 0).all() and (
            narrow or (is_distances(place + 1) and len(row) == len(rows[place + 1]))
        )
    has_recessive = bool(has_recessive)
    has_distances = bool(options.map_distances or is_distances(place + has_recessive))
    end = place + has_recessive + has_distances
    if end >= len(rows):
        raise options.refuse(
            rows[0].line, "this header has no individual after it. Add them.", "header=False if it is one"
        )
    return names, rows[place] if has_recessive else None, rows[end - 1] if has_distances else None, rows[end:]


def _has_names(rows: list[_Row], width: int, distances: int | None, options: Options) -> bool:
    """Whether the first row names the markers. `distances` is the place of the row of map distances."""
    if len(rows) < 2 or distances == 0:
        return False
    first, below = rows[0].words, rows[1].words
    whole = sum(bool(WHOLE.fullmatch(word)) for word in first)
    if not whole:
        lettered = all(len(word) == 1 or word.lower() in ABSENT for word in below[2:] or below[-1:])
        worded = len(first[-1]) > 1 and first[-1].lower() not in ABSENT
        return not np.isnan(rows[1].numbers).all() or len(first) < len(below) or (lettered and worded)
    if distances == 2 or (distances == 1 and (whole < len(first) or options.recessive_alleles is False)):
        return True
    # Names differ from each other, and recessive alleles seldom do.
    if distances == 1:
        return len(set(first)) == len(first) and not options.recessive_alleles
    if len(first) == width or not WHOLE.fullmatch(first[0]):
        return False
    if stated := bool(options.recessive_alleles) + bool(options.map_distances):
        return stated < len(rows) and len(rows[stated]) != width
    if first == [str(number + 1) for number in range(len(first))]:
        return len(first) < width
    raise options.refuse(
        rows[0].line,
        f"this line has {len(first)} fields, and most have {width}.",
        "header=True if it names the loci",
        "recessive_alleles=True if it gives those",
        "header=False if you have mended it",
    )


def _recessive_doubt(row: _Row | None, codes: Any, alleles: Any, options: Options) -> str | None:
    """The model cannot allow for genotypes that a recessive allele, or unknown numbers of copies, leave open."""
    ploidy = alleles.shape[2]
    if row is None or ploidy == 1 or options.recessive_alleles:
        return None
    plain = row.numbers == NOT_AMBIGUOUS
    # The missing code says that no allele is recessive, but in a polyploid that the copies are unknown.
    if ploidy == 2:
        plain |= (row.numbers < 0) | np.isin(row.codes, codes[alleles != alleles])
        plain |= np.isin(row.words, list(options.missing or ()))
    if not (count := (~plain).sum()):
        return None
    return options.message(
        row.line,
        f"this row of recessive alleles says that the genotypes at {count} of {len(row)} loci are ambiguous. "
        "They are read as written, so a model will count copies that were not observed. "
        "Leave those loci out, or mark such copies missing.",
        "recessive_alleles=True if they are to stand as written",
    )


def _ploidy_doubt(
    alleles: Any, names: list[str] | None, loci: int | None, layout: Layout, options: Options
) -> str | None:
    """With one line an individual and nothing that counts the loci, only the alleles can show the ploidy."""
    assumed = not loci and (not names or layout.ploidy == 1)
    if layout.rows > 1 or options.ploidy or not assumed or not (other := likelier_ploidy(alleles)):
        return None
    return options.message(
        None,
        f"the ploidy is taken to be {layout.ploidy}, but the alleles of neighbouring columns suggest {other}.",
        f"ploidy={other}",
        f"ploidy={layout.ploidy} if that is right",
    )
