"""Which lines of a STRUCTURE file are one individual's, and which columns are loci."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby, product, takewhile
from typing import Any

import numpy as np

from ppl.data.alleles import ABSENT, WHOLE
from ppl.data.genotype_files import Options
from ppl.data.structure_checks import describing_columns

MOST_COPIES = 8  # the highest ploidy that is tried unasked
NAMED_EXTRAS = 3  # the flag, the location and the phenotype


@dataclass(frozen=True)
class Body:
    """The individuals' lines."""

    words: Any  # for each code
    numbers: Any  # for each code, or NaN
    codes: Any  # by (line, field)
    lines: Sequence[int]
    absent: Collection[str]  # the codes for a missing allele, in lower case

    def column(self, place: int) -> list[str]:
        return self.words[self.codes[:, place]].tolist()

    @cached_property
    def runs(self) -> list[int]:
        """The lengths of the runs of lines that begin with the same word."""
        return [len(list(run)) for _, run in groupby(self.column(0))]

    @cached_property
    def distinct(self) -> int:
        return len(set(self.column(0)))

    @cached_property
    def repeats(self) -> int | None:
        """The usual length of those runs, if it is above 2 and the words could be a polyploid's labels."""
        length, times = Counter(self.runs).most_common(1)[0]
        labels = self.distinct >= 0.9 * len(self.runs) and (self.is_text(0) or self.distinct > 1)
        return length if 2 < length <= MOST_COPIES and 2 * times > len(self.runs) and labels else None

    @cached_property
    def lettered(self) -> bool:
        last = self.column(-1)
        return not WHOLE.fullmatch(last[0]) and all(
            len(word) == 1 or word.lower() in self.absent for word in last
        )

    def is_text(self, place: int, lines: int | None = 2) -> bool:
        """Whether the column's first lines hold no alleles: numbers, or single letters if the last column's are."""
        first = self.words[self.codes[:lines, place]]
        return not any(WHOLE.fullmatch(word) or word.lower() in self.absent for word in first) and not (
            self.lettered and all(len(word) == 1 for word in first)
        )

    def is_steady(self, columns: slice, rows: int) -> bool:
        """Whether the columns are the same on all of an individual's lines. A stray line is reported later."""
        if len(self.codes) % rows:
            return True
        codes = self.codes[:, columns].reshape(len(self.codes) // rows, rows, -1)
        return bool((codes == codes[:, :1]).all())


@dataclass(frozen=True)
class Layout:
    rows: int
    ploidy: int
    labelled: bool
    populated: bool
    extra: int

    @property
    def lead(self) -> int:
        """The number of columns before the loci."""
        return self.labelled + self.populated + self.extra

    @property
    def span(self) -> int:
        """The number of columns of each locus."""
        return self.ploidy // self.rows

    def genotypes(self, cells: Any) -> Any:
        """From (line, field) to (individual, locus, copy)."""
        people, cells = len(cells) // self.rows, cells[:, self.lead :]
        if self.rows == 1:
            return cells.reshape(people, -1, self.ploidy)
        return np.ascontiguousarray(cells.reshape(people, self.rows, -1).transpose(0, 2, 1))


def layout_of(body: Body, names: list[str] | None, loci: int | None, options: Options) -> Layout:
    """The one layout that fits. `loci` is their number, if a row other than the names gives it."""
    fitting = [layout for layout in _layouts(body, names, loci, options) if _fits(layout, body, options)]
    layouts = _likeliest(fitting, body, options)
    if not layouts:
        _check_populations(body, options)
        counted = f" and {loci or len(names or ())} loci above them" if names or loci else ""
        raise options.refuse(
            body.lines[0],
            f"{len(body.lines)} lines of {body.codes.shape[1]} fields{counted} fit no layout of a label, "
            f"a population and {options.ploidy or 'two'} alleles at each locus.",
            "extra_columns=1 if a further column, such as the flag, comes before the loci (or 2, 3, ...)",
            "ploidy= or rows=",
        )
    _ask_between(layouts, body, options)
    layout = layouts[0]
    _check_rows(layout, body, options)
    if options.extra_columns is None:
        (_check_skipped_columns if names or loci else _check_first_loci)(layout, body, options)
    if layout.ploidy == 1 and not options.ploidy:
        _check_haploid(layout, body, options)
    return layout


def _layouts(body: Body, names: list[str] | None, loci: int | None, options: Options) -> Iterator[Layout]:
    """Those that the options allow, and that account for every column."""
    width, repeated = body.codes.shape[1], _copies_named(names) if names and not loci else 1
    shapes = [(1, ploidy) for ploidy in (range(1, MOST_COPIES + 1) if names or loci else [2])]
    shapes += [(rows, rows) for rows in (2, body.repeats, options.rows, options.ploidy) if rows and rows > 1]
    shapes += [(1, options.ploidy)] if options.ploidy else []
    for (rows, ploidy), labelled, populated in product(sorted(set(shapes)), (True, False), (True, False)):
        given = (options.rows, options.ploidy, options.labels, options.population)
        found = (rows, ploidy, labelled, populated)
        if any(option not in (None, own) for option, own in zip(given, found, strict=True)):
            continue
        span, spare = ploidy // rows, width - labelled - populated
        counts = {loci or len(names or ())}
        if rows == 1 and names and repeated > 1:
            # Names that differ could still be those of loci, but are unlikely to be those of haploid ones.
            separate = names[0] != names[1] and (ploidy > 1 or options.ploidy)
            counts = counts if separate else set()
            counts |= {len(names) // repeated} if ploidy == repeated else set()
        for count in sorted(counts):
            extra = options.extra_columns
            if extra is None:
                extra = spare - count * span if count and (labelled or options.labels is False) else 0
            found_loci, left = divmod(spare - extra, span)
            if extra >= 0 and found_loci > 0 and not left and count in (0, found_loci):
                yield Layout(rows, ploidy, labelled, populated, extra)


def _stem(names: list[str]) -> str:
    shared = takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    return "".join(letters[0] for letters in shared)


def _copies_named(names: list[str]) -> int:
    """How many columns in a row are named for one locus, as in `D3 D3`, `D3 D3.1` or `D3_a D3_b`."""
    for copies in range(MOST_COPIES, 1, -1):
        if len(names) % copies or names[0] == ".":
            continue
        groups = [names[start : start + copies] for start in range(0, len(names), copies)]
        stems = [_stem(group) for group in groups]
        endings = {tuple(name[len(stem) :] for name in own) for stem, own in zip(stems, groups, strict=True)}
        # L1 L2 are two loci, but L.1 L.2 are one.
        marked = len(stems) > 1 or len(set(names)) == 1 or (copies == 2 and re.search(r"[._]\w$", names[1]))
        if len(endings) == 1 and all(stems) and len(set(stems)) > (len(stems) > 1) and marked:
            return copies
    return 1


def _fits(layout: Layout, body: Body, options: Options) -> bool:
    count, rows = len(body.codes), layout.rows
    following = range(layout.lead + 1, min(layout.lead + NAMED_EXTRAS + 2, body.codes.shape[1]))
    if body.is_text(layout.lead) or any(body.is_text(place, None) for place in following if count > 2):
        return False
    if rows > count + 1 or (count % rows and not layout.labelled):
        return False
    if layout.labelled and options.rows is None:
        # Labels come once each, or once for each copy. If most do, a stray line is reported later.
        pairs = count - len(body.runs)
        if rows == 1:
            labels = pairs * 4 <= count and (
                body.distinct * 2 > count or (layout.populated and body.is_text(0))
            )
        else:
            labels = rows == (body.repeats or 2) and pairs * 4 > count and body.distinct * 2 * rows >= count
        if not labels:
            return False
    start = layout.labelled + layout.populated
    if options.extra_columns is None and layout.extra and not body.is_steady(slice(start, layout.lead), rows):
        return False
    if not layout.populated or options.population:
        return True
    return body.is_steady(slice(start - 1, start), rows) and "-9" not in body.column(start - 1)


def _likeliest(layouts: list[Layout], body: Body, options: Options) -> list[Layout]:
    """Those that are left when the far-fetched give way to the usual."""
    count, runs, repeats = len(body.codes), body.runs, body.repeats
    extra = options.extra_columns

    def prefer(test: Callable[[Layout], Any]) -> None:
        layouts[:] = list(filter(test, layouts)) or layouts

    def is_usual(layout: Layout) -> bool:
        if layout.rows == repeats and layout.labelled:
            return True
        return (layout.rows > 1 or layout.ploidy in (2, options.ploidy)) and layout.extra == (extra or 0)

    def is_labelled(layout: Layout) -> bool:
        """Text, or a different value for each of many individuals, is a label."""
        apart = body.distinct * layout.rows == count and len(runs) == body.distinct
        return layout.labelled and (body.is_text(0) or (apart and count >= 8))

    if repeats and options.rows is None:
        # Many short runs of a word are the labels of polyploids. A few long or uneven ones are populations.
        prefer(lambda layout: layout.labelled or (layout.populated and layout.rows <= 2))
        numbered = len(runs) <= repeats and not body.is_text(0)
        if repeats <= 4 <= len(runs) or len(runs) > 2 * repeats:
            prefer(lambda layout: layout.labelled or (layout.rows == 1 and len(runs) < 8))
        elif len(set(runs)) > 1 or numbered or body.column(0)[0].lower().startswith("pop"):
            prefer(lambda layout: not layout.labelled and is_usual(layout))
        prefer(is_usual)
        if len({layout.rows for layout in layouts}) == 1:
            prefer(lambda layout: layout.labelled)
    else:
        if body.distinct == len(runs) and len(set(runs)) == 1:
            prefer(lambda layout: is_labelled(layout) and layout.extra <= (extra or NAMED_EXTRAS))
        prefer(is_usual)
        prefer(is_labelled)
    if layouts and extra is None:
        most = max(NAMED_EXTRAS, min(layout.extra for layout in layouts))
        prefer(lambda layout: layout.extra <= most)
        # The alleles are the same whether or not the first column after the labels is called a population.
        prefer(
            lambda layout: (
                layout.populated or replace(layout, populated=True, extra=layout.extra - 1) not in layouts
            )
        )
    return layouts


def _ask_between(layouts: list[Layout], body: Body, options: Options) -> None:
    questions = (
        ("rows", "rows", "each line could be an individual, or part of one."),
        ("ploidy", "ploidy", "the columns fit more than one ploidy, with more or fewer before the loci."),
        ("labelled", "labels", "the first column could be labels, or not."),
        ("populated", "population", f"column {layouts[0].labelled + 1} could be the population, or a locus."),
    )
    for field, option, problem in questions:
        values = list(dict.fromkeys(getattr(layout, field) for layout in layouts))
        if len(values) > 1:
            raise options.refuse(body.lines[0], problem, *(f"{option}={value}" for value in values))


def _check_populations(body: Body, options: Options) -> None:
    """Refuse an individual whose second column changes, if it is the same within most of the others."""
    if (
        body.codes.shape[1] < 3
        or options.population is not None
        or options.labels is False
        or min(body.runs) < 2
    ):
        return
    same_label, same_second = (body.codes[1:, place] == body.codes[:-1, place] for place in (0, 1))
    changes = np.flatnonzero(same_label & ~same_second) + 1
    if len(changes) and 3 * len(changes) <= len(body.runs):
        label, population = body.words[body.codes[changes[0], :2]]
        problem = f"{label} is in the population {population[:40]!r} here, and another on the line above. Correct it."
        raise options.refuse(body.lines[changes[0]], problem, "labels=False if there are no labels")


def _check_rows(layout: Layout, body: Body, options: Options) -> None:
    place = 0
    for length in body.runs if layout.labelled else ():
        if left := length % layout.rows:
            place += length - left
            lack = "no second line" if layout.rows == 2 else f"{left} of its {layout.rows} lines"
            problem = f"{body.column(0)[place]} has {lack}. Add what is missing."
            raise options.refuse(body.lines[place], problem, "rows=1 if each individual has one line")
        place += length


def _check_skipped_columns(layout: Layout, body: Body, options: Options) -> None:
    """Ask if the columns that no name accounts for could be a locus that has lost its name."""
    start, people = int(layout.labelled), len(body.codes) // layout.rows
    if not layout.extra or layout.lead - start < layout.span:
        return
    flagged = set(body.column(start + layout.populated)) <= {"0", "1"}
    homozygous = layout.rows > 1 and not body.is_steady(slice(layout.lead, None), layout.rows)
    if (
        any(map(body.is_text, range(start, layout.lead)))
        or (people > 1 and (flagged or homozygous))
        or describing_columns(body.numbers, body.codes, start, layout.rows, layout.span, layout.lead)
    ):
        return
    raise options.refuse(
        body.lines[0],
        f"columns {start + 1} to {layout.lead} have no name above them, and could be alleles. "
        "Add the names of any loci that lack one.",
        f"extra_columns={layout.extra} if they are not loci",
    )


def _check_first_loci(layout: Layout, body: Body, options: Options) -> None:
    """With nothing that counts the loci, ask if the first ones look like facts about the individuals."""
    width, start = body.codes.shape[1], layout.lead
    if options.population is False:
        return
    found = describing_columns(body.numbers, body.codes, layout.lead, layout.rows, layout.span)
    if found and layout.lead + found < width:
        columns = f"columns {start + 1} to {start + found}" if found > 1 else f"column {start + 1}"
        stated = "population=True, " * (not options.population)
        raise options.refuse(
            body.lines[0],
            f"{columns} could be alleles, but more likely the population, its flag, a location or a phenotype.",
            f"{stated}extra_columns={found - (not layout.populated)} if the loci begin at column {start + found + 1}",
            f"extra_columns=0 if they begin at column {start + 1}",
        )


def _check_haploid(layout: Layout, body: Body, options: Options) -> None:
    """A name over each column also fits lines without labels that come in pairs, and counts of an allele."""
    values = set(body.words[np.unique(body.codes[:, layout.lead :][:, -1000:])]) - ABSENT - {"-1"}
    if values == {"0", "1", "2"} and "0" not in (options.missing or ()):
        problem = (
            "the numbers could be alleles of haploids, or counts of an allele. Write each count as a pair."
        )
    elif not layout.labelled and options.rows is None:
        problem = "each line could be a haploid individual, or a line could be missing or extra."
    else:
        return
    raise options.refuse(
        body.lines[0],
        problem,
        "ploidy=1 if the individuals are haploid",
        *["recessive_alleles=True or map_distances=True if this line gives those"] * (not layout.labelled),
    )
