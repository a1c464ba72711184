"""PLINK 1 file sets: .bed with .bim and .fam, and .ped with .map."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ppl.data.alleles import ABSENT, WHOLE, Vocabulary, alleles_in
from ppl.data.genotype_files import Genotypes, Line, Options, first_bytes, is_comment, lines_of
from ppl.data.vcf import locus_names
from ppl.errors import DataError

BED_MAGIC = b"\x6c\x1b"
PEDIGREE_FIELDS = 6  # family, individual, father, mother, sex and phenotype
_MAIN_SUFFIXES = {".bim": ".bed", ".fam": ".bed", ".map": ".ped"}


def genotype_file(path: Path) -> Path:
    """The .bed or .ped of a set that is given by another member or, as PLINK takes it, by its prefix."""
    names = [f"{path}{suffix}" for suffix in ("", ".bed", ".ped")]
    if main := _MAIN_SUFFIXES.get(path.suffix.lower()):
        names = [str(path.with_suffix(suffix)) for suffix in (main, main.upper())]
    return Path(next((name for name in names if os.path.exists(os.path.expanduser(name))), names[0]))


def is_ped(path: Path, lines: Sequence[Line]) -> bool:
    """Whether it is named so, or each line begins as that of a person with no parents."""
    founder = re.compile(r"\S+\s+\S+\s+0\s+0\s+[012]\s+(-9\s+[^-]|[012]\s+(0+\s+)*[ACGT])")
    return path.name.lower().removesuffix(".gz").endswith(".ped") or (
        len(lines) > 2 and all(founder.match(line.text) for line in lines)
    )


def _companion(
    path: Path, suffix: str, widths: Sequence[int], encoding: str | None
) -> tuple[Options, list[tuple[int, list[str]]]]:
    """The numbered rows of the set's file with that suffix, and options that place an error in it."""
    stem = Path(path.name.removesuffix(".gz")).stem
    choices = [path.with_name(stem + end) for end in (suffix, suffix.upper(), suffix + ".gz")]
    found = next((choice for choice in choices if choice.expanduser().is_file()), None)
    if found is None:
        raise DataError(
            f"{path} is read as a PLINK file, which needs {choices[0].name} beside it. "
            "Copy that there, or give format= if it is of another kind."
        )
    options = Options(str(found))
    rows = [(line.number, line.text.split()) for line in lines_of(found, encoding) if not is_comment(line)]
    if not rows:
        raise DataError(f"{found} is empty. Copy it again.")
    for number, row in rows:
        if len(row) not in widths or len(row) != len(rows[0][1]):
            problem = f"this line has {len(row)} fields, and each line of a {suffix} file has {widths[0]}."
            raise options.refuse(number, f"{problem} Keep spaces out of names.")
    return options, rows


def _variants(path: Path, suffix: str, encoding: str | None) -> tuple[list[list[str]], list[int]]:
    """The rows of a .bim or .map file, and their positions. The column of centimorgans is optional."""
    alleles = 2 * (suffix == ".bim")
    options, rows = _companion(path, suffix, (4 + alleles, 3 + alleles), encoding)
    positions = []
    for number, row in rows:
        # R writes 100000 as 1e+05.
        if not re.fullmatch(r"-?[0-9]{1,12}(\.[0-9]+)?(e\+?0?[0-9])?", position := row[-1 - alleles], re.I):
            raise options.refuse(number, f"the position {position[:40]!r} is not a number. Correct it.")
        positions.append(round(float(position)))
    if max(positions) < 0:
        raise options.refuse(
            None, "every position is negative, which leaves out every variant. Correct them."
        )
    return [row for _, row in rows], positions


def _named(
    alleles: Any,
    people: Sequence[Sequence[str]],
    variants: Sequence[Sequence[str]],
    positions: Sequence[int],
    spelled: Sequence[str] | None,
) -> Genotypes:
    """The genotypes with their names. As in PLINK, a variant with a negative position is left out."""
    families, names = ([person[place].strip('"') for person in people] for place in (0, 1))
    if len(set(names)) < len(names):
        names = [f"{family}_{name}" for family, name in zip(families, names, strict=True)]
    kept = [place for place, position in enumerate(positions) if position >= 0]
    chromosomes, loci = ([variants[place][field].strip('"') for place in kept] for field in (0, 1))
    about: dict[str, list[Any]] = {
        "chromosome": chromosomes,
        "position": [positions[place] for place in kept],
    }
    if spelled:
        about["alleles"] = [spelled[place] for place in kept]
    alleles = alleles if len(kept) == len(positions) else alleles[:, kept]
    return Genotypes(alleles, names, locus_names(loci, chromosomes, about["position"]), families, about)


def read_bed(path: Path, options: Options) -> Genotypes:
    """Allele 0 is the second in the .bim file, which is usually the reference, and allele 1 is the first."""
    from bed_reader import open_bed

    people = [row for _, row in _companion(path, ".fam", (PEDIGREE_FIELDS,), options.encoding)[1]]
    variants, positions = _variants(path, ".bim", options.encoding)
    mismatch = options.refuse(
        None,
        f"this is not an uncompressed .bed file of the {len(people)} individuals in the .fam file at the "
        f"{len(variants)} variants in the .bim file. Make the three again, with plink --make-bed.",
    )
    # A byte holds four individuals, so the file's size does not show a line lost from the .fam file.
    # Such an individual's genotypes show in what should be padding. Very old files are padded otherwise.
    padding = -len(people) % 4 if first_bytes(path).startswith(BED_MAGIC + b"\x01") else 0
    try:
        bed = open_bed(path.expanduser(), len(people) + padding, len(variants), num_threads=1)
        counts, spare = np.split(bed.read(dtype="int8", order="C"), [len(people)])
    except (ValueError, OSError):
        raise mismatch from None
    if (spare != spare[:, :1]).any():
        raise mismatch
    counts[counts < 0] = 3
    alleles = np.array([[0, 0], [0, 1], [1, 1], [np.nan, np.nan]])[counts]
    return _named(alleles, people, variants, positions, [f"{row[-1]},{row[-2]}" for row in variants])


def read_ped(path: Path, lines: Iterator[Line], options: Options) -> Genotypes:
    """Alleles that are numbers are kept. Others are numbered from 0 at each locus, in alphabetical order."""
    variants, positions = _variants(path, ".map", options.encoding)
    vocabulary, people, numbers, rows = Vocabulary(), [], [], []
    for line in lines:
        fields = line.text.split()
        calls = fields[PEDIGREE_FIELDS:]
        if len(calls) == len(variants) and all(len(call) == 2 for call in calls):
            calls = list("".join(calls))  # compound genotypes, such as AG
        if len(calls) == 2 * len(variants) and not is_comment(line):
            people.append(fields[:2])
            numbers.append(line.number)
            rows.append(vocabulary.encode(calls))
        elif not line.text.startswith("#"):
            raise options.refuse(
                line.number,
                f"this line has {len(fields)} fields. It needs {PEDIGREE_FIELDS} about the individual, and two "
                f"alleles for each of the {len(variants)} variants in the .map file. Write 0 0 for a missing pair.",
            )
    if not rows:
        raise DataError(f"{path} is empty. It needs a line for each individual.")
    words, codes = vocabulary.words, np.stack(rows).reshape(len(rows), -1, 2)
    # A dash is a deletion here, and N is a base that was not called.
    missing = {code.lower() for code in options.missing or ABSENT - {"-"} | {"0", "N"}}
    called = np.array([word.lower() not in missing for word in words])
    if options.missing is None and (halves := called[codes[..., 0]] != called[codes[..., 1]]).any():
        person, locus = np.argwhere(halves)[0]
        pair = words[codes[person, locus]]
        raise options.refuse(
            numbers[person],
            f"the genotype {' '.join(pair)} at {variants[locus][1]} is half missing, which PLINK does not allow.",
            f"missing={pair[~called[codes[person, locus]]][0]!r} if it is so",
            "missing=9 (the file's own code) if both are alleles",
        )
    if all(WHOLE.fullmatch(word) for word in words[called]):
        given = replace(options, missing=frozenset(missing))
        return _named(alleles_in(words, codes, given, numbers.__getitem__), people, variants, positions, None)
    alleles, spelled = _numbered(words, codes, called)
    return _named(alleles, people, variants, positions, spelled)


def _numbered(words: Any, codes: Any, called: Any) -> tuple[Any, list[str]]:
    """Each allele's place among those of its locus, and each locus's alleles as `A,G`."""
    alleles, spelled = np.empty(codes.shape), []
    numbers = np.full(len(words), np.nan)
    for locus in range(codes.shape[1]):
        own = codes[:, locus].astype(np.intp)
        seen = sorted(
            np.flatnonzero(called & (np.bincount(own.ravel(), minlength=len(words)) > 0)), key=words.item
        )
        numbers[seen] = range(len(seen))
        alleles[:, locus] = numbers[own]
        spelled.append(",".join(words[seen]))
    return alleles, spelled
