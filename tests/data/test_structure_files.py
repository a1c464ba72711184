"""The layouts of the STRUCTURE manual, written from known genotypes and read back."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ppl

FILE_NAME = "people.str"


def microsatellites(people=12, loci=6, ploidy=2, seed=1):
    random = np.random.default_rng(seed)
    sizes = random.integers(80, 300, (loci, 1)) + 2.0 * random.integers(0, 6, (people, loci, ploidy))
    sizes[1, 2] = sizes[4, 0] = np.nan
    return sizes


def snps(codes, people=12, loci=6, seed=1):
    alleles = np.random.default_rng(seed).choice(np.array(codes, float), (people, loci, 2))
    alleles[1, 2] = alleles[4, 0] = np.nan
    return alleles


def written(alleles, one_row=False, names=True, labels=True, columns=0, missing=-9, above=(), phase=None):
    """`columns` counts those after the label: the population, its flag, a location and a phenotype."""
    people, loci, _ = alleles.shape
    lines = [[f"L{locus}" for locus in range(loci)]] * names + [row.split() for row in above]
    for person, own in enumerate(np.nan_to_num(alleles, nan=missing).astype(int)):
        facts = [1 + 2 * person // people, 1, 1 + 4 * person // people, person % 3][:columns]
        lines += [
            [f"s{person}"] * labels + facts + list(row) for row in ([own.ravel()] if one_row else own.T)
        ]
        lines += [[phase] * loci] * (phase is not None)
    return "".join(" ".join(map(str, line)) + "\n" for line in lines)


@settings(max_examples=300)
@given(
    ploidy=st.integers(1, 6),
    one_row=st.booleans(),
    columns=st.integers(0, 4),
    missing=st.sampled_from([-9, -1, -99, 0]),
    above=st.sets(st.sampled_from(["recessive", "distances"])),
    phase=st.sampled_from([None, 0.5, 1]),
    comment=st.sampled_from(["", "# Made by a program; May 5, 2019\n", "#exported 1/2/2020 12:30\n"]),
    seed=st.integers(0, 100),
)
def test_a_file_with_names_and_labels_needs_no_option(
    file, ploidy, one_row, columns, missing, above, phase, comment, seed
):
    alleles = microsatellites(14, 9, ploidy, seed)
    rows = {
        "recessive": "-999 " * 9 if ploidy > 2 else f"{missing} " * 9,
        "distances": "-1 0.5 3 -1 8 9 2 2 7",
    }
    above = [row for name, row in rows.items() if name in above]
    text = written(alleles, one_row, True, True, columns, missing, above, phase if ploidy == 2 else None)
    read = ppl.read_genotypes(file(comment + text))
    np.testing.assert_array_equal(read, alleles)
    assert list(read["individual"]) == [f"s{n}" for n in range(14)]
    assert list(read["locus"]) == [f"L{n}" for n in range(9)]
    assert not columns or list(read["population"]) == ["1"] * 7 + ["2"] * 7


@settings(max_examples=300)
@given(
    ploidy=st.integers(1, 4),
    flags=st.tuples(*[st.booleans()] * 6),
    columns=st.integers(0, 4),
    missing=st.sampled_from([-9, 0, 999]),
)
def test_the_options_settle_any_layout(file, ploidy, flags, columns, missing):
    one_row, names, labels, recessive, distances, phase = flags
    alleles, phase = microsatellites(6, 4, ploidy), phase and ploidy == 2
    above = ["0 0 -9 0"] * recessive + ["-1 4 4 -1"] * distances
    read = ppl.read_genotypes(
        file(written(alleles, one_row, names, labels, columns, missing, above, 1 if phase else None)),
        rows=1 if one_row else ploidy,
        ploidy=ploidy,
        header=names,
        recessive_alleles=recessive,
        map_distances=distances,
        phase=phase,
        labels=labels,
        population=columns > 0,
        extra_columns=max(columns - 1, 0),
        missing=missing,
    )
    np.testing.assert_array_equal(read, alleles)


def test_four_lines_with_one_label_are_a_tetraploid(file):
    alleles = microsatellites(6, 5, 4)
    np.testing.assert_array_equal(ppl.read_genotypes(file(written(alleles, columns=1))), alleles)
    np.testing.assert_array_equal(ppl.read_genotypes(file(written(alleles))), alleles)


def test_long_runs_of_a_first_column_are_still_populations(file):
    alleles = microsatellites(6, 5)
    read = ppl.read_genotypes(file(written(alleles, labels=False, columns=1)))
    np.testing.assert_array_equal(read, alleles)
    assert list(read["population"]) == list("111222")


@pytest.mark.parametrize("alleles", [microsatellites(12, 5), snps([1, 2], 24, 30)], ids=["sizes", "bases"])
@pytest.mark.parametrize("one_row", [True, False])
@pytest.mark.parametrize("columns", [2, 3, 4])
def test_a_population_and_its_flag_are_never_taken_for_a_locus(file, alleles, one_row, columns):
    path = file(written(alleles, one_row, names=False, columns=columns))
    with pytest.raises(ppl.DataError, match=r"line 1: .*extra_columns=\d if the loci begin"):
        ppl.read_genotypes(path, population=None if one_row else True)
    np.testing.assert_array_equal(
        ppl.read_genotypes(path, population=True, extra_columns=columns - 1), alleles
    )


def test_first_columns_that_were_doubted_can_be_confirmed_as_loci(file):
    path = file(written(microsatellites(12, 5), True, names=False, columns=2))
    assert ppl.read_genotypes(path, extra_columns=0).shape == (12, 6, 2)
    assert ppl.read_genotypes(path, population=False).shape == (12, 6, 2)


@pytest.mark.parametrize(
    ("codes", "missing"), [([0, 2], -9), ([0, 1], -9), ([0, 1], -1), ([1, 2], 0), ([1, 2], -1), ([-1, 1], -9)]
)
def test_the_missing_code_is_told_from_the_alleles(file, codes, missing):
    alleles = snps(codes)
    np.testing.assert_array_equal(ppl.read_genotypes(file(written(alleles, missing=missing))), alleles)


@pytest.mark.parametrize(
    ("alleles", "missing", "doubted"),
    [(snps([0, 2, 4]), -9, 0), (snps([0, 120]), -9, 0), (snps([1, 2]), 9, 9), (microsatellites(), 999, 999)],
)
def test_a_number_that_could_be_an_allele_or_a_gap_is_asked_about(file, alleles, missing, doubted):
    path = file(written(alleles, missing=missing))
    with pytest.raises(ppl.DataError, match=f": {doubted} could be an allele.*missing={missing}"):
        ppl.read_genotypes(path)
    np.testing.assert_array_equal(ppl.read_genotypes(path, missing=missing), alleles)


@pytest.mark.parametrize("missing", [[0, -9], "[0,-9]", (0.0, -9.0)])
def test_several_missing_codes_may_be_given(file, missing):
    read = ppl.read_genotypes(file("a b\nx 0 0 5 6\ny 5 5 -9 6"), missing=missing)
    assert read.fillna(1).values.tolist() == [[[1, 1], [5, 6]], [[5, 5], [1, 6]]]


def test_the_files_of_plink_and_stacks_are_read_as_they_are_written(file):
    alleles = snps([1, 2])
    plink = written(alleles, True, columns=1, missing=0, above=["-1 120 340 -1 55 900"])
    np.testing.assert_array_equal(ppl.read_genotypes(file(plink)), alleles)
    stacks = "# Stacks v2.41;  Structure v2.3; May 05, 2019\n\t\t2_32\t7_70\n"
    read = ppl.read_genotypes(file(stacks + "a\tN/A\t0\t1\na\tN/A\t0\t3\nb\tx:1\t2\t3\nb\tx:1\t0\t3\n"))
    assert read.fillna(-1).values.tolist() == [[[-1, -1], [1, 3]], [[2, -1], [3, 3]]]
    assert list(read["locus"]) == ["2_32", "7_70"] and list(read["population"]) == ["N/A", "x:1"]


def test_a_label_may_begin_with_a_hash_and_be_quoted(file):
    text = written(microsatellites(), True, names=False)
    assert list(ppl.read_genotypes(file(text.replace("s", "#")))["individual"][:2]) == ["#0", "#1"]
    assert ppl.read_genotypes(file(text.replace("s0", '"s0"')))["individual"][0] == "s0"


@pytest.mark.parametrize("names", ["A_1 A_2 B_1 B_2", "A A.1 B B.1", "Aa Ab Ba Bb", "id A A B B"])
def test_a_name_over_each_column_does_not_make_haploids(file, names):
    assert ppl.read_genotypes(file(f"{names}\nx 5 6 7 8\ny 5 5 8 7")).values.tolist()[0] == [[5, 6], [7, 8]]


@pytest.mark.parametrize("names", ["L.1 L.2 L.3 L.4", "c1_1 c1_2 c2_1 c2_2"])
def test_names_that_come_in_groups_may_still_be_loci(file, names):
    read = ppl.read_genotypes(file(f"{names}\nx 5 6 7 8 5 6 7 8\ny 5 5 8 7 6 6 7 7"))
    assert list(read["locus"]) == names.split()


def test_recessive_alleles_are_warned_of_until_they_are_acknowledged(file):
    path = file(written(snps([1, 2]), above=["1 1 -9 -9 -9 -9"]))
    with pytest.warns(ppl.DataWarning, match="line 2: .* at 2 of 6 loci are ambiguous"):
        np.testing.assert_array_equal(ppl.read_genotypes(path), snps([1, 2]))
    np.testing.assert_array_equal(ppl.read_genotypes(path, recessive_alleles=True), snps([1, 2]))


@pytest.mark.parametrize("ploidy", [1, 3, 4])
def test_another_ploidy_on_one_line_with_no_names_is_warned_of(file, ploidy):
    alleles = microsatellites(30, 24, ploidy)
    path = file(written(alleles, True, names=False))
    with pytest.warns(ppl.DataWarning, match=f"taken to be 2.*ploidy={ploidy}"):
        ppl.read_genotypes(path)
    np.testing.assert_array_equal(ppl.read_genotypes(path, ploidy=ploidy), alleles)


@pytest.mark.parametrize("seed", range(20))
def test_plain_diploids_raise_no_doubt(file, seed):
    for alleles in (microsatellites(20, 30, seed=seed), np.sort(snps([1, 2], 20, 30, seed))):
        read = ppl.read_genotypes(file(written(alleles, True, names=False, columns=seed % 2)))
        np.testing.assert_array_equal(read, alleles)


def test_a_file_saved_from_a_table_may_have_spaces_in_names_and_points_in_numbers(file):
    text = written(microsatellites(), columns=1).replace(" ", "\t").replace("s3", "Lake 3")
    read = ppl.read_genotypes(file(re.sub(r"\t(-9|\d{2,3})\b", r"\t\1.0", text)))
    np.testing.assert_array_equal(read, microsatellites())
    assert read["individual"][3] == "Lake 3"


def test_names_in_another_code_page_are_warned_of_until_it_is_named(file):
    text = written(microsatellites())
    path = file(text.replace("s0", "Волга").encode("cp1251"))
    with pytest.warns(ppl.DataWarning, match="looks garbled.*encoding="):
        ppl.read_genotypes(path)
    assert ppl.read_genotypes(path, encoding="cp1251")["individual"][0] == "Волга"
    for name, encoding in [("Jämsä", "cp1252"), ("äöü", "utf-8"), ("äöü", "utf-16")]:
        assert ppl.read_genotypes(file(text.replace("s0", name).encode(encoding)))["individual"][0] == name


def without_line(text, number):
    return "".join(line for place, line in enumerate(text.splitlines(True), 1) if place != number)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (without_line(written(microsatellites(ploidy=4)), 7), {}, "line 6: s1 has 3 of its 4 lines"),
        (without_line(written(microsatellites(), phase=0.5), 7), {}, "line 6: .*row of phase"),
        (written(microsatellites(), above=["-1 3 3"]), {}, "line 2: this line has 3 fields.*6 loci"),
        (written(microsatellites(), True).replace(" L5", ""), {}, "line 2: columns 2 to 3 have no name"),
        ("a b c\nx 0 1 2\ny 2 1 0\nz 1 1 2", {"missing": -9}, "counts of an allele.*ploidy=1"),
        (
            written(microsatellites(), columns=1).replace("s1 1", "s1 3", 1),
            {},
            "line 5: s1 is in the population",
        ),
        ("# only a comment", {}, "only comments"),
        ("x 1 2", {"rows": 3, "ploidy": 2}, "rows must be 1 or the ploidy"),
        ("x 1 2", {"ploidy": 0}, "ploidy must be a whole number"),
        ("x 1 2", {"phase": "maybe"}, "phase must be True or False"),
    ],
)
def test_a_broken_file_or_option_is_refused_with_its_place(file, content, options, message):
    with pytest.raises(ppl.DataError, match=message):
        ppl.read_genotypes(file(content), **options)


@settings(max_examples=1000)
@given(
    st.lists(
        st.lists(
            st.sampled_from(["a", "b", "#c", "id", "0", "1", "2", "9", "-1", "-9", "0.5", '"']), max_size=6
        ),
        max_size=9,
    ),
    st.dictionaries(
        st.sampled_from(["header", "recessive_alleles", "map_distances", "phase", "labels", "population"]),
        st.booleans(),
        max_size=2,
    ),
    st.dictionaries(st.sampled_from(["rows", "ploidy", "extra_columns"]), st.integers(1, 3), max_size=1),
    st.integers(1, 4),
)
@pytest.mark.filterwarnings("ignore::ppl.DataWarning")
def test_any_words_with_any_options_are_read_or_refused(file, lines, flags, counts, repeats):
    text = "\n".join(map(" ".join, lines[:2] + lines[2:] * repeats))
    try:
        assert min(ppl.read_genotypes(file(text), **flags, **counts).shape) > 0
    except ppl.DataError as error:
        assert FILE_NAME in str(error)
