import inspect

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from helpers import unjudged
from hypothesis import given, settings
from hypothesis import strategies as st

import ppl
from ppl.cli.commands import OF_READ_GENOTYPES, main
from ppl.models.stdlib import bundled_models

RANDOM = np.random.default_rng(1)
ALLELES = 100.0 + 4 * RANDOM.integers(1, 6, (9, 4, 2))
ALLELES[2, 1] = ALLELES[5, 3] = np.nan
NAMES, LOCI, POPULATIONS = [f"P{n}" for n in range(9)], ["D1", "D2", "D3", "D4"], [1, 1, 1, 2, 2, 2, 3, 3, 3]


def words(alleles, missing, width=0):
    return [str(missing if np.isnan(value) else int(value)).zfill(width) for value in alleles.ravel()]


def structure(rows=2, header=True, population=True, missing=-9, names=NAMES, separator=" "):
    lines = [LOCI] * header
    for name, group, alleles in zip(names, POPULATIONS, ALLELES, strict=True):
        lines += [
            [name, *[str(group)] * population, *words(part, missing)]
            for part in (alleles.T if rows == 2 else [alleles])
        ]
    return "\n".join(map(separator.join, lines)) + "\n"


def genepop(digits, between="\n"):
    lines = ["A title, with a comma", between.join(LOCI)]
    for person, alleles in enumerate(ALLELES if digits == 3 else ALLELES - 100):
        cells = ["".join(words(pair, 0, digits)) for pair in alleles]
        lines += ["POP"] * (person % 3 == 0) + [f"{NAMES[person]} ,  {' '.join(cells)}"]
    return "\n".join(lines)


def table(separator=",", missing="NA", slash="/"):
    cells = [
        [missing if np.isnan(pair[0]) else slash.join(words(pair[::-1], 0)) for pair in alleles]
        for alleles in ALLELES
    ]
    rows = [[name, str(group), *own] for name, group, own in zip(NAMES, POPULATIONS, cells, strict=True)]
    return "\n".join(map(separator.join, [["id", "pop", *LOCI], *rows]))


FILES = {
    "two rows": structure(),
    "two rows, no population, tabs": structure(population=False, separator="\t"),
    "two rows, bare": structure(header=False, population=False),
    "two rows, zeros": structure(missing=0),
    "one row": structure(1),
    "one row, no header": structure(1, header=False),
    "one row, bare": structure(1, header=False, population=False, missing=0),
    "windows": "\ufeff" + structure().replace("\n", " \r\n") + "\r\n",
    "genepop 2": genepop(2),
    "genepop 3": genepop(3, ", "),
    "csv": table(),
    "csv, semicolons and zeros": table(";", "0/0"),
    "tsv, phased and blank": table("\t", "", "|"),
}


FILE_NAME = "genotypes.txt"


def fitted(data):
    return unjudged(bundled_models()["population_structure"].read_text(), data, draws=30, scheme="pseudo")


@pytest.mark.parametrize("name", FILES)
@pytest.mark.slow
def test_every_format_gives_the_same_draws(name, file):
    fit, read = fitted(file(FILES[name])), ppl.read_genotypes(file(FILES[name]))
    np.testing.assert_array_equal(np.sort(read), np.sort(ALLELES) - 100 * (name == "genepop 2"))
    assert list(fit.coclustering().index) == NAMES
    assert fit.posterior.drop_vars("row").equals(fitted(ALLELES).posterior.drop_vars("row"))


def test_a_frame_of_genotypes_and_an_array_in_another_order(file):
    frame, array = pd.read_csv(file(table()), index_col="id"), ppl.read_genotypes(file(structure()))
    assert list(array["population"]) == list(map(str, POPULATIONS)) and list(array["locus"]) == LOCI
    assert fitted(frame).posterior.equals(fitted(array.transpose("individual", "copy", "locus")).posterior)


def test_a_row_of_a_table_may_begin_with_a_hash(file):
    read = ppl.read_genotypes(file("# A comment\n" + table().replace("P3", "#3")))
    assert read.shape == (9, 4, 2) and read["individual"][3] == "#3"


def test_individuals_may_be_numbered_and_alleles_lettered(file):
    numbered = ppl.read_genotypes(file(structure(names=list("123456789"))))
    np.testing.assert_array_equal(numbered, ALLELES)
    assert ppl.read_genotypes(file("id,a,b\nx,A/T,G/G\ny,T/T,NA")).fillna("-").values.tolist() == [
        [["A", "T"], ["G", "G"]],
        [["T", "T"], ["-", "-"]],
    ]


@pytest.mark.parametrize(
    ("content", "message", "options", "shape"),
    [
        (
            structure(header=False),
            "line 1: column 2 could be the population.*population=True",
            {"population": True},
            (9, 4, 2),
        ),
        (structure(header=False), "population=False", {"population": False}, (9, 5, 2)),
        ("a b\nx 0 1 2 2\ny 1 1 0 2", "line 2: 0 could be an allele.*missing=0", {"missing": -9}, (2, 2, 2)),
        (
            "11 12 13 14\n12 13 14 12",
            "line 1: each line could be an individual.*rows=1",
            {"rows": 2, "labels": False},
            (1, 4, 2),
        ),
        ("a\nx 1 1 1 5\nx 1 1 1 6", "line 2.*extra_columns=", {"extra_columns": 2}, (1, 1, 2)),
        ("7 9\nx 1 2 3 4\ny 1 2 3 4", "line 1.*header=True", {"header": True}, (2, 2, 2)),
        ("a b\nx 1 2 3 4\ny 1 2 XX XX", "line 3: 'XX'.*missing=", {"missing": "XX"}, (2, 2, 2)),
    ],
)
def test_what_is_ambiguous_is_asked_and_the_option_settles_it(content, message, options, shape, file):
    with pytest.raises(ppl.DataError, match=message):
        ppl.infer("population_structure", file(content))
    assert ppl.read_genotypes(file(content), **options).shape == shape


def without_line(text, number):
    return "\n".join(line for place, line in enumerate(text.split("\n"), 1) if place != number)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (structure().replace("P3 2 ", "P3 2 104 ", 1), "line 8: this line has 7 fields, and most have 6"),
        (without_line(structure(), 5), "line 4: P1 has no second line"),
        (genepop(3).replace("P4 ,  ", "P4 ,  104104 "), "line 12: this individual has 5 genotypes"),
        (genepop(2).replace("P0 ,  ", "P0 ,  1"), "line 7: .* at D1 must be two alleles"),
        (genepop(2).replace("P0 ,", "P0"), "line 7: this line has no comma"),
        (table().replace("NA", "108", 1), "line 4: '108' in column D2 is not 2 alleles"),
        (table() + "\nP9,3,104/104", r"line 11\) has 3 cells"),
        ("a,b\n1,2", "166/178"),
        ("", "empty"),
    ],
)
def test_a_ragged_file_is_refused_with_its_line(content, message, file):
    with pytest.raises(ppl.DataError, match=message):
        ppl.read_genotypes(file(content))


def test_the_command_line_takes_the_options(file):
    arguments = ["infer", "population_structure", str(file(structure(header=False))), "--seed", "1"]
    refused = CliRunner().invoke(main, arguments)
    assert refused.exit_code == 2 and "--genotypes population=True" in refused.stderr
    assert "clusters" in CliRunner().invoke(main, [*arguments, "--genotypes", "population=True"]).stdout


@settings(max_examples=600)
@given(
    st.lists(
        st.sampled_from(
            ["a", "b", "0", "1", "12", "-9", "0102", "1/2", "Pop", "id", " ", " ", ",", "\n", "\n", '"']
        ),
        max_size=24,
    )
)
def test_any_file_is_read_or_refused(file, parts):
    try:
        assert ppl.read_genotypes(file("".join(parts))).ndim == 3
    except ppl.DataError as error:
        assert "genotypes.txt" in str(error)


def test_every_option_is_on_the_command_line():
    assert list(inspect.signature(ppl.read_genotypes).parameters) == ["path", *OF_READ_GENOTYPES]
