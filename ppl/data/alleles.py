"""Words to alleles, and the codes that mark a missing one."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from ppl.data.cells import MISSING
from ppl.data.genotype_files import Options

WHOLE = re.compile(r"-?[0-9]{1,15}")
ABSENT = MISSING | {"-9", ".", "?", "-"}
LARGEST_BASE_CODE = 4  # SNP alleles are coded as 0 and 1, 1 and 2, or 1 to 4
NINES = (9, 99, 999, 9999)

LineOf = Callable[[int], int | None]  # the line of an individual


class Vocabulary:
    """Numbers words as they first come, so that millions of them take a byte or two each."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = defaultdict(count().__next__)

    def encode(self, words: Sequence[str]) -> Any:
        codes = np.fromiter(map(self._numbers.__getitem__, words), np.uint32, len(words))
        return codes.astype(np.min_scalar_type(len(self._numbers)))

    @property
    def words(self) -> Any:
        """The word for each code, without the quotation marks that R and spreadsheets add."""
        return np.array([word.strip('"') for word in self._numbers], object)


@dataclass(frozen=True)
class _Calls:
    """Genotypes whose alleles are whole numbers."""

    numbers: Any  # for each code; NaN if it is not in use, or known to be missing
    codes: Any  # by (individual, locus, copy)

    def holding(self, number: float) -> tuple[Any, Any]:
        """By (individual, locus), where the number stands at all, and where beside something else."""
        copies = np.moveaxis((self.numbers == number)[self.codes], 2, 0).copy()
        anywhere = copies.any(axis=0)
        return anywhere, anywhere & ~copies.all(axis=0)

    def apart_from(self, number: float) -> set[float]:
        return set(self.numbers[~np.isnan(self.numbers)].tolist()) - {number}


def _is_zero_missing(calls: _Calls, marked: bool) -> bool | None:
    """None leaves it open. `marked` says that a negative code for missing alleles is in use."""
    others, paired = calls.apart_from(0), calls.holding(0)[1].any()
    bases = bool(others) and max(others) <= LARGEST_BASE_CODE
    haploid = calls.codes.shape[2] == 1
    if bases and len(others) == 1:
        return False if paired or marked or haploid else None
    if bases or 1 in others:
        return None if paired or marked or haploid else True
    return None if paired and marked else True


def _is_negative_missing(calls: _Calls, number: float, marked: bool) -> bool | None:
    """The same for the only negative number."""
    if calls.holding(number)[1].any():
        return False if marked or calls.apart_from(number) == {-number} else None
    return None if marked or calls.apart_from(number) == {-number} else True


def _could_nines_be_missing(calls: _Calls, number: float) -> bool:
    """They could if they lie far above the alleles, or fill whole genotypes where alleles come mixed."""
    anywhere, paired = calls.holding(number)
    loci, others = anywhere.any(axis=0).sum(), calls.apart_from(number)
    if others and number > 2 * max(others):
        return bool(loci > 1 or not paired.any())
    return bool(
        loci > 2 and not paired.any() and (calls.codes != calls.codes[..., :1]).any(axis=2).mean() > 0.25
    )


def _missing_numbers(calls: _Calls, marked: bool, options: Options, line_of: LineOf) -> list[float]:
    """The numbers besides -9 that mark a missing allele. One that may be either is asked about."""
    found: list[float] = []

    def settle(number: float, verdict: bool | None) -> None:
        if verdict is None:
            anywhere, paired = calls.holding(number)
            codes = [f"{code:.0f}" for code in (*found, *[-9] * (marked and not found))]
            both = f"[{number:.0f},{','.join(codes)}]" if codes else f"{number:.0f}"
            choices = [f"missing={both}", f"missing={codes[0] if codes else -9} if it is an allele"]
            raise options.refuse(
                line_of(int((paired if paired.any() else anywhere).any(axis=1).argmax())),
                f"{number:.0f} could be an allele, or mark a missing one.",
                *(choices[::-1] if codes else choices),
            )
        if verdict:
            found.append(number)
            calls.numbers[calls.numbers == number] = np.nan

    negative = np.unique(calls.numbers[calls.numbers < 0])
    if len(negative) == 1:
        settle(negative[0], _is_negative_missing(calls, negative[0], marked))
    for number in NINES if not (marked or found) else ():
        if number in calls.numbers and _could_nines_be_missing(calls, number):
            settle(number, None)
    if 0 in calls.numbers:
        settle(0, _is_zero_missing(calls, marked or bool(found)))
    return found


def alleles_in(words: Any, codes: Any, options: Options, line_of: LineOf) -> Any:
    """The alleles that `codes` pick from `words`, by (individual, locus, copy)."""
    used = np.zeros(len(words), bool)
    used[codes] = True
    marks = ABSENT if options.missing is None else {*MISSING, *map(str.lower, options.missing)}
    absent = ~used | [word.lower() in marks for word in words]
    zeros = np.array([bool(word) and not word.strip("0") for word in words])
    whole = np.array([bool(WHOLE.fullmatch(word)) for word in words])
    numeric = whole[~absent].all()
    if "0" in marks or (options.missing is None and not numeric):
        absent |= zeros
    if not numeric and whole[~absent].sum() > 1:
        odd = min(np.flatnonzero(~absent & ~whole), key=words.__getitem__)
        raise options.refuse(
            line_of(int((codes == odd).any(axis=(1, 2)).argmax())),
            f"{words[odd][:40]!r} is not a whole number, as the other alleles are. Correct it.",
            f"missing={words[odd][:40]!r} if it marks a missing one",
        )
    if not numeric:
        return np.where(absent, np.nan, words)[codes]
    numbers = np.where(absent, "nan", words).astype(np.float64)
    if options.missing is None:
        found = _missing_numbers(_Calls(numbers.copy(), codes), "-9" in words[used], options, line_of)
        numbers[np.isin(numbers, found)] = np.nan
    return numbers[codes]


def alleles_in_text(text: Any, options: Options, line_of: LineOf) -> Any:
    """The same from an array of words."""
    vocabulary = Vocabulary()
    codes = vocabulary.encode(text.ravel().tolist()).reshape(text.shape)
    return alleles_in(vocabulary.words, codes, options, line_of)
