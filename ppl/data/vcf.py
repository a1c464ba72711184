"""The genotype calls of a VCF file (versions 4.0 to 4.5).

The readers built on htslib have no wheels for Windows, and only the GT field is needed here.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ppl.data.alleles import Vocabulary
from ppl.data.genotype_files import Genotypes, Line, Options

FIXED_FIELDS = 9  # CHROM, POS, ID, REF, ALT, QUAL, FILTER, INFO and FORMAT
_COLUMN_NAMES = re.compile(r'"?#?CHROM"?\s+"?POS\b', re.I)
_FIRST_SUBFIELDS = re.compile(r"\t([^:\t]*)")
_CALL = re.compile(r"[/|]?(\.|[0-9]{1,6})([/|](\.|[0-9]{1,6}))*")


def is_vcf_line(text: str) -> bool:
    """Whether the line is one that only a VCF file has."""
    return bool(
        text.lstrip('"').startswith("##fileformat=VCF")
        or _COLUMN_NAMES.match(text)
        or re.match(r"\S+\s+[0-9]+(\s+\S+){6}\s+GT[:\s]", text)
    )


def locus_names(names: Sequence[str], chromosomes: Sequence[str], positions: Sequence[int]) -> list[str]:
    """A variant is named by its place if its own name is `.`, and numbered if others have the same."""
    names = [
        f"{chromosome}:{position}" if name in (".", "") else name
        for name, chromosome, position in zip(names, chromosomes, positions, strict=True)
    ]
    totals, seen = Counter(names), Counter[str]()
    for place, name in enumerate(names):
        if totals[name] > 1:
            seen[name] += 1
            names[place] = f"{name}#{seen[name]}"
    return names


def read_vcf(lines: Iterator[Line], options: Options) -> Genotypes:
    """An allele is its number in the file: 0 for REF, and from 1 for those of ALT."""
    header, samples = _samples(lines, options)
    vocabulary, calls, numbers, sites = Vocabulary(), [], [], []
    for line in lines:
        if line.text.startswith("#") or _COLUMN_NAMES.match(line.text):
            if _COLUMN_NAMES.match(line.text) and line.text != header.text:
                problem = "a second header names other samples. Join the files with bcftools merge."
                raise options.refuse(line.number, problem)
            continue
        site, own = _record(line, len(samples), options)
        sites.append(site)
        numbers.append(line.number)
        calls.append(vocabulary.encode(own))
    if not sites:
        raise options.refuse(header.number, "no variant follows this header. Check the filters that made it.")
    chromosomes, positions, names, alleles, filters = map(list, zip(*sites, strict=True))
    codes, words = np.stack(calls, axis=1), vocabulary.words
    copies, largest = _alleles_of_calls(words)
    wrong = largest[codes] > np.array([own.count(",") for own in alleles])
    if wrong.any():
        locus, sample = np.argwhere(wrong.T)[0]
        raise options.refuse(
            numbers[locus],
            f"{words[codes[sample, locus]][:40]!r} for {samples[sample]} is not a call of the alleles "
            f"{alleles[locus][:40]}, which count from 0. Write one such as 0/1, or ./. if it is missing.",
        )
    if np.isnan(copies).all():
        raise options.refuse(None, "no sample has a genotype (the field GT). Call the genotypes first.")
    about = {"chromosome": chromosomes, "position": positions, "alleles": alleles, "filter": filters}
    return Genotypes(copies[codes], samples, locus_names(names, chromosomes, positions), None, about)


def _tabbed(text: str) -> str:
    """A file that was typed or pasted may have spaces for its tabs."""
    return text if "\t" in text else "\t".join(text.split())


def _samples(lines: Iterator[Line], options: Options) -> tuple[Line, list[str]]:
    """The line that names the columns, and the samples in it."""
    for line in lines:
        if _COLUMN_NAMES.match(line.text):
            samples = [name.strip(' "') for name in _tabbed(line.text).split("\t")[FIXED_FIELDS:]]
            if not samples:
                problem = (
                    "no sample is named after FORMAT, so there are no genotypes. Export them with the sites."
                )
                raise options.refuse(line.number, problem)
            return line, samples
        if not line.text.lstrip('"').startswith("#") and is_vcf_line(line.text):
            break
    raise options.refuse(None, "a VCF file needs the line `#CHROM POS ...` above its variants. Restore it.")


def _record(line: Line, samples: int, options: Options) -> tuple[tuple[str, int, str, str, str], list[str]]:
    """A variant's chromosome, position, name, alleles and filter; and each sample's call."""
    text = _tabbed(line.text)
    if (count := text.count("\t") + 1) != FIXED_FIELDS + samples:
        raise options.refuse(
            line.number,
            f"this line has {count} fields, and the header has {FIXED_FIELDS + samples}. "
            "Write ./. for a missing call, or copy the file again if it was cut short.",
        )
    *fixed, rest = text.split("\t", FIXED_FIELDS)
    chromosome, position, name, reference, others, _, verdict, _, form = (cell.strip(' "') for cell in fixed)
    if not re.fullmatch(r"[0-9]{1,18}", position):
        raise options.refuse(
            line.number, f"the position {position[:40]!r} is not a whole number. Correct it."
        )
    keys = form.split(":")
    if "GT" not in keys:
        calls = ["."] * samples
    elif keys[0] == "GT":
        calls = _FIRST_SUBFIELDS.findall("\t" + rest) if ":" in rest else rest.split("\t")
    else:
        # The specification puts GT first, but not every program does. Trailing subfields may be left out.
        place = keys.index("GT")
        calls = [(*cell.split(":")[place:], ".")[0] for cell in rest.split("\t")]
    alleles = reference if others in (".", "") else f"{reference},{others}"
    return (chromosome, int(position), name, alleles, verdict), calls


def _alleles_of_calls(calls: Sequence[str]) -> tuple[Any, Any]:
    """Each call's alleles, padded with NaN to the highest ploidy; and its largest, infinite if it is no call."""
    parts = [re.findall(r"\.|[0-9]+", call) if _CALL.fullmatch(call.strip()) else ["inf"] for call in calls]
    copies = np.full((len(calls), max(map(len, parts))), np.nan)
    for row, own in zip(copies, parts, strict=True):
        row[: len(own)] = [np.nan if allele == "." else float(allele) for allele in own]
    return copies, np.fmax.reduce(copies, axis=1).astype(np.float32)
