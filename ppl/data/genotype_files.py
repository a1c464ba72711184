"""What the readers of genotypes share: the options, the result, and a file's lines."""

import gzip
import os
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ppl.data.files import decoded
from ppl.errors import DataError

BLOCK_BYTES, SAMPLED_BYTES = 1 << 22, 200
POPULATION_TITLES = frozenset({"pop", "pops", "popdata", "population", "popid", "pop_id"})


@dataclass(frozen=True)
class Line:
    number: int
    text: str


@dataclass(frozen=True)
class Options:
    """The options of `read_genotypes`. None leaves it to the file."""

    origin: str
    rows: int | None = None
    ploidy: int | None = None
    header: bool | None = None
    recessive_alleles: bool | None = None
    map_distances: bool | None = None
    phase: bool | None = None
    labels: bool | None = None
    population: bool | None = None
    extra_columns: int | None = None
    missing: frozenset[str] | None = None
    encoding: str | None = None

    def message(self, line: int | None, problem: str, *choices: str) -> str:
        """`choices` are options as they would be written, each perhaps followed by when it is right."""
        place = self.origin + (f", line {line}" if line else "")
        if not choices:
            return f"{place}: {problem}"
        example = choices[0].partition(" if ")[0]
        flags = " ".join(f"--genotypes {option}" for option in example.split(", "))
        return (
            f"{place}: {problem} Pass {', or '.join(choices)}, as in ppl.read_genotypes(path, {example}) "
            f"(on the command line, {flags})."
        )

    def refuse(self, line: int | None, problem: str, *choices: str) -> DataError:
        return DataError(self.message(line, problem, *choices))


@dataclass(frozen=True)
class Genotypes:
    alleles: Any  # (individuals, loci, copies): floats, or objects if they are letters
    individuals: Sequence[str] | None
    loci: Sequence[str] | None
    populations: Sequence[str] | None
    about_loci: Mapping[str, Sequence[Any]] = field(default_factory=dict)  # further coordinates
    doubts: Sequence[str] = ()  # each becomes a DataWarning


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """The file as a stream of bytes, decompressed if it is gzipped."""
    damaged = f"{path} is a damaged or unfinished gzip file. Copy or compress it again."
    try:
        with path.expanduser().open("rb") as stream:
            start = stream.peek(SAMPLED_BYTES)
            if start[:2] != b"\x1f\x8b":
                yield stream
                return
            # A bgzip file that is cut between blocks is valid gzip, but lacks the empty block that ends it.
            if start[12:14] == b"BC" and stream.seekable():
                stream.seek(-4, os.SEEK_END)
                if any(stream.read()):
                    raise DataError(damaged)
                stream.seek(0)
            with gzip.open(stream) as decompressed:
                yield decompressed
    except DataError:
        raise
    except (gzip.BadGzipFile, zlib.error, EOFError):
        raise DataError(damaged) from None
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read the data file {path}: {reason}. Check the path.") from None


def first_bytes(path: Path) -> bytes:
    with _opened(path) as stream:
        return stream.read(SAMPLED_BYTES)


def lines_of(path: Path, encoding: str | None = None) -> Iterator[Line]:
    """The lines that are not blank. They are read in blocks, as a VCF file may be larger than memory."""
    count = 0
    with _opened(path) as stream:
        while block := stream.read(BLOCK_BYTES):
            # In UTF-16 and UTF-32, which have zero bytes, a block cannot be ended at the byte of a newline.
            block += stream.read() if 0 in block[:SAMPLED_BYTES] else stream.readline()
            texts = decoded(block, path, encoding).split("\n")
            for number, text in enumerate(texts, count + 1):
                if text := text.strip():
                    yield Line(number, text)
            count += len(texts) - 1


def is_comment(line: Line) -> bool:
    """A `#` that begins a word may be part of a name, so it is left to each format."""
    return line.text[:2].rstrip() in ("#", "##")
