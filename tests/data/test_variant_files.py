"""VCF and PLINK files."""

import gzip
import struct
import zlib

import numpy as np
import pytest
from click.testing import CliRunner
from helpers import unjudged
from hypothesis import given, settings
from hypothesis import strategies as st

import ppl
from ppl.cli.commands import main
from ppl.data import genotype_files
from ppl.models.stdlib import bundled_models

FILE_NAME = "calls.vcf"
NAN = np.nan
ALLELES = np.sort(np.random.default_rng(1).integers(0, 2, (7, 5, 2))).astype(float)
ALLELES[2, 1] = ALLELES[6, 4] = NAN
NAMES, LOCI = [f"P{n}" for n in range(7)], [f"rs{n}" for n in range(5)]


def vcf(*records, samples=("A", "B")):
    """The records are written with spaces for their tabs."""
    header = " ".join(["#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT", *samples])
    return "\n".join(["##fileformat=VCFv4.2", header, *records, ""]).replace(" ", "\t")


def vcf_of(alleles, separator="/", more=""):
    def call(copies):
        return separator.join("." if np.isnan(copy) else f"{copy:.0f}" for copy in copies) + more

    return vcf(
        *(
            f"1 {n + 1} rs{n} A {'C,' * 11}G . PASS . GT{more and ':AD'} {' '.join(map(call, locus))}"
            for n, locus in enumerate(alleles.transpose(1, 0, 2))
        ),
        samples=NAMES[: len(alleles)],
    )


def bgzipped(text, size=100):
    """Gzip members that each state their length, and then an empty one."""
    content, blocks = text.encode(), []
    for part in [content[start : start + size] for start in range(0, len(content), size)] + [b""]:
        packed = zlib.compress(part, wbits=-15)
        header = b"\x1f\x8b\x08\x04\0\0\0\0\0\xff\x06\0BC\x02\0" + struct.pack("<H", len(packed) + 25)
        blocks.append(header + packed + struct.pack("<II", zlib.crc32(part), len(part)))
    return blocks


@pytest.fixture
def plink(tmp_path):
    """Both file sets of ALLELES, with A for 0 and G for 1. It gives their prefix."""
    people = [f"F{n // 4} {name} 0 0 1 -9" for n, name in enumerate(NAMES)]
    variants = [f"1\t{name}\t0\t{100 * n + 100}" for n, name in enumerate(LOCI)]
    letters = np.array(list("AG0"))[np.nan_to_num(ALLELES, nan=2).astype(int)].reshape(7, -1)
    texts = {
        "fam": people,
        "map": variants,
        "bim": [f"{variant}\tG\tA" for variant in variants],
        "ped": [" ".join([person, *own]) for person, own in zip(people, letters, strict=True)],
    }
    for suffix, lines in texts.items():
        (tmp_path / f"set.v1.{suffix}").write_text("\n".join(lines) + "\n")
    # Two bits a person, lowest first: 00 is twice the first allele, 10 once, 11 never, and 01 is missing.
    bits = np.array([0b11, 0b10, 0b00, 0b01])[np.nan_to_num(ALLELES.sum(axis=2), nan=3).astype(int)]
    packed = np.pad(bits.T, ((0, 0), (0, 1))).reshape(5, 2, 4) @ [1, 4, 16, 64]
    (tmp_path / "set.v1.bed").write_bytes(b"\x6c\x1b\x01" + packed.astype(np.uint8).tobytes())
    return tmp_path / "set.v1"


def member(prefix, suffix):
    return prefix.with_name(prefix.name + suffix)


def edit(path, old, new, count=-1):
    path.write_text(path.read_text().replace(old, new, count))
    return path


def test_a_vcf_has_a_row_for_each_sample_and_a_locus_for_each_line(file):
    calls = {10: "0/1 1/1", 20: "0/0 0/1", 30: "./. 0/1"}
    read = ppl.read_genotypes(file(vcf(*(f"1 {at} . A T . PASS . GT {own}" for at, own in calls.items()))))
    np.testing.assert_array_equal(read, [[[0, 1], [0, 0], [NAN, NAN]], [[1, 1], [0, 1], [0, 1]]])
    assert list(read["individual"]) == ["A", "B"] and list(read["locus"]) == ["1:10", "1:20", "1:30"]


def test_calls_may_be_phased_partial_and_of_any_ploidy(file):
    text = vcf(
        "X 5 v A T,<DEL> . q10 . GT:DP:PL 2|0:7:0,3,9 1:4",
        "X 5 v A . . . . GT:DP ./0 .",
        "X 9 w A T . . . DP:GT 3:|1|0/1 8",
        "X 9 . A T . . . DP 3 8",
    )
    read = ppl.read_genotypes(file(text))
    assert read.fillna(9).values.tolist() == [
        [[2, 0, 9], [9, 0, 9], [1, 0, 1], [9, 9, 9]],
        [[1, 9, 9], [9, 9, 9], [9, 9, 9], [9, 9, 9]],
    ]
    assert list(read["locus"]) == ["v#1", "v#2", "w", "X:9"] and list(read["position"]) == [5, 5, 9, 9]
    assert list(read["alleles"][:2]) == ["A,T,<DEL>", "A"] and read["filter"][0] == "q10"


@given(
    st.tuples(st.integers(1, 7), st.integers(1, 30), st.integers(1, 4)),
    st.sampled_from("/|"),
    st.sampled_from(["", ":3,4"]),
    st.sampled_from(
        [
            str.encode,
            lambda text: gzip.compress(text.encode()),
            lambda text: b"".join(bgzipped(text)),
            lambda text: text.replace("\n", "\r\n").encode("utf-16"),
            lambda text: text.replace("\t", "  ").encode("utf-8-sig"),
        ]
    ),
)
def test_any_calls_come_back_however_the_file_is_saved(file, shape, separator, more, saved):
    alleles = np.random.default_rng(shape).choice([*range(13), NAN], shape)
    alleles[0, 0] = 0
    np.testing.assert_array_equal(ppl.read_genotypes(file(saved(vcf_of(alleles, separator, more)))), alleles)


def test_lines_keep_their_numbers_across_blocks(file, monkeypatch):
    monkeypatch.setattr(genotype_files, "BLOCK_BYTES", 50)
    text = vcf_of(ALLELES).replace("\n", "\r\n")
    np.testing.assert_array_equal(ppl.read_genotypes(file(text)), ALLELES)
    with pytest.raises(ppl.DataError, match="line 9: this line has 2 fields"):
        ppl.read_genotypes(file(text + "\r\n1\t7"))


SITE = "1 10 . A T . . . GT"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (vcf(f"{SITE} 0/1"), "line 3: this line has 10 fields, and the header has 11"),
        (vcf(f"{SITE} 0/1 0/0", f"{SITE} 0/1 0/2"), "line 4: '0/2' for B is not a call of the alleles A,T"),
        (vcf(f"{SITE} 0/ 0/1"), "line 3: '0/' for A"),
        (vcf(f"{SITE} 01-Jan 0/1"), "line 3: '01-Jan' for A"),
        (vcf("1 x . A T . . . GT 0/1 0/1"), "line 3: the position 'x'"),
        (vcf("1 1 . A T . . . DS 0.1 1.9"), "no sample has a genotype"),
        (vcf(), "line 2: no variant"),
        (vcf(SITE, samples=()), "line 2: no sample is named"),
        (f"{SITE} 0/1 1/1\n{SITE} 0/1 1/1".replace(" ", "\t"), "needs the line `#CHROM"),
        (vcf(f"{SITE} 0/1 0/0") + vcf(f"{SITE} 0/1 0/0", samples="BA"), "line 5: a second header"),
        (gzip.compress(vcf_of(ALLELES).encode(), mtime=0)[:-20], "damaged or unfinished gzip"),
        (b"".join(bgzipped(vcf_of(ALLELES))[:-1]), "damaged or unfinished gzip"),
        (gzip.compress(b"BCF\x02\x02\0\0", mtime=0), "BCF file. Convert it"),
        (b"\x6c\x1b\x10\0", "pgen file. Convert it"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) and "\t" not in value else "",
)
def test_a_broken_vcf_is_refused_with_its_line(file, content, message):
    with pytest.raises(ppl.DataError, match=message):
        ppl.infer("population_structure", file(content))


def test_an_option_that_cannot_apply_is_refused(file):
    with pytest.raises(ppl.DataError, match="ploidy= does not apply"):
        ppl.read_genotypes(file(vcf_of(ALLELES)), ploidy=4)


@pytest.mark.parametrize("suffix", [".bed", ".bim", ".fam", ".ped", ".map", ""])
def test_a_plink_set_is_read_from_any_of_its_files(plink, suffix):
    read = ppl.read_genotypes(member(plink, suffix))
    np.testing.assert_array_equal(read, ALLELES)
    assert list(read["individual"]) == NAMES and list(read["locus"]) == LOCI
    assert list(read["population"]) == ["F0"] * 4 + ["F1"] * 3 and set(read["alleles"].values) == {"A,G"}


def test_a_ped_may_have_comments_compound_genotypes_and_numbers(plink):
    ped = member(plink, ".ped")
    rows = [line.split() for line in ped.read_text().splitlines()]
    lines = [" ".join([*row[:6], *map("".join, zip(row[6::2], row[7::2], strict=True))]) for row in rows]
    numbered = ppl.read_genotypes(edit(edit(ped, " A", " 120"), " G", " 124"))
    np.testing.assert_array_equal(numbered, 120 + 4 * ALLELES)
    ped.write_text("\n".join(["# Stacks v2.41;  PLINK v1.07; May 05, 2019", *lines]))
    np.testing.assert_array_equal(ppl.read_genotypes(ped), ALLELES)


def test_plink_leaves_out_negative_positions_and_tells_namesakes_apart_by_family(plink):
    edit(member(plink, ".bim"), "\t200", "\t-200")
    read = ppl.read_genotypes(edit(member(plink, ".fam"), "P4", "P0"))
    np.testing.assert_array_equal(read, ALLELES[:, [0, 2, 3, 4]])
    assert list(read["individual"][[0, 4]]) == ["F0_P0", "F1_P0"] and "rs1" not in read["locus"]


@pytest.mark.parametrize(
    ("suffix", "old", "new", "message"),
    [
        (".bim", "1\trs4\t0\t500\tG\tA\n", "", "bed: .* 7 individuals .* 4 variants"),
        (".bim", "rs1", "rs 1", "bim, line 2: this line has 7 fields"),
        (".bim", "300", "x", "bim, line 3: the position 'x'"),
        (".fam", "F1 P6 0 0 1 -9\n", "", "bed: .* 6 individuals .* 5 variants"),
        (".fam", "P1 0 0", "P1", "fam, line 2: this line has 4 fields"),
        (".map", "1\trs4\t0\t500\n", "", "ped, line 1: this line has 16 fields.* 4 variants"),
        (".ped", "A G", "0 G", "ped, line 1: the genotype 0 G .* half missing"),
    ],
)
def test_a_plink_set_whose_files_disagree_is_refused(plink, suffix, old, new, message):
    with pytest.raises(ppl.DataError, match=message):
        ppl.read_genotypes(edit(member(plink, suffix), old, new, 1))


@pytest.mark.parametrize(("suffix", "lost"), [(".bed", ".fam"), (".bed", ".bim"), (".ped", ".map")])
def test_a_missing_member_of_a_plink_set_is_named(plink, suffix, lost):
    member(plink, lost).unlink()
    with pytest.raises(ppl.DataError, match=f"needs set.v1{lost} beside it"):
        ppl.read_genotypes(member(plink, suffix))


def test_every_format_gives_the_same_fit_with_its_names(file, plink):
    def fitted(data):
        return unjudged(bundled_models()["population_structure"].read_text(), data, draws=30, scheme="pseudo")

    expected = fitted(ALLELES).posterior.drop_vars("row")
    for path in (file(gzip.compress(vcf_of(ALLELES).encode())), member(plink, ".bed"), member(plink, ".ped")):
        fit = fitted(path)
        assert fit.posterior.drop_vars("row").equals(expected)
        assert list(fit.partition().index) == NAMES and list(fit.cluster_parameters()["locus"]) == LOCI


def test_the_command_line_reads_a_bed_file_and_saves_its_names(plink):
    output = member(plink, ".nc")
    arguments = [
        "infer",
        "population_structure",
        str(member(plink, ".bed")),
        "--seed",
        "1",
        "-o",
        str(output),
    ]
    assert CliRunner().invoke(main, arguments).exit_code == 0
    assert list(ppl.open(output).partition().index) == NAMES


@settings(max_examples=400)
@given(st.lists(st.tuples(st.integers(0, 400), st.sampled_from(["", *"\t\n:/.#9x "])), max_size=4))
def test_any_damage_to_a_vcf_is_read_or_refused(file, changes):
    letters = list(vcf_of(ALLELES[:3], more=":3,4"))
    for place, letter in changes:
        letters[place % len(letters)] = letter
    try:
        assert ppl.read_genotypes(file("".join(letters))).ndim == 3
    except ppl.DataError as error:
        assert FILE_NAME in str(error)
