import ast
import graphlib
import re
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

import ppl
from ppl.cli.commands import main
from ppl.runtime import cache

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
STAGES = re.findall(
    r"^\| `(\w+)` \|", (ROOT / "docs/architecture.md").read_text(encoding="utf-8").split("## ")[0], re.M
)


def examples(page):
    return re.findall(r"```(python|ppl|console)\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
@pytest.mark.slow
def test_the_examples_in_the_docs_run(page, monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in examples(page):
        if language == "ppl":
            assert ppl.parse(code).explain()
        elif language == "console":
            for command in code.splitlines():
                assert CliRunner().invoke(main, shlex.split(command, comments=True)[1:]).exit_code == 0, (
                    command
                )
        else:
            exec(code, names)
            assert capsys.readouterr().out


def test_links_lead_somewhere():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8"))
    ]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def imported_stages(source):
    """However the import is written, and wherever in the file."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "a relative import hides its stage"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for package, stage, *_ in (f"{prefix}{name.name}.".split(".") for name in node.names):
                if package == "ppl" and stage in STAGES:
                    yield stage


def test_imports_run_one_way():
    assert sorted(STAGES) == sorted(path.parent.name for path in ROOT.glob("ppl/*/__init__.py"))
    assert [*imported_stages("import ppl.cli.commands\ndef f():\n from ppl import methods")] == [
        "cli",
        "methods",
    ]
    for place, stage in enumerate(STAGES):
        for file in (ROOT / "ppl" / stage).rglob("*.py"):
            assert {*imported_stages(file.read_text(encoding="utf-8"))} <= {*STAGES[: place + 1]}, file


MODULES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts): file
    for file in ROOT.glob("ppl/**/*.py")
    if file.stem != "__init__"
}


def imported_modules(file):
    """Also those that a function imports, or that only the type checker does."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from {node.module, *(f"{node.module}.{name.name}" for name in node.names)} & MODULES.keys()
        elif isinstance(node, ast.Import):
            yield from {name.name for name in node.names} & MODULES.keys()


def test_no_modules_import_each_other_in_a_circle():
    graph = {name: {*imported_modules(file)} for name, file in MODULES.items()}
    assert "ppl.execution.cluster" in graph["ppl.execution.run"]
    assert {*graphlib.TopologicalSorter(graph).static_order()} == MODULES.keys()


def test_the_cache_covers_every_file_that_compiled_code_reads():
    covered = {file.resolve() for file in cache.compiled_sources()}
    assert MODULES["ppl.likelihoods.bootstrap.loop"].resolve() in covered
    for file in covered:
        assert {MODULES[name].resolve() for name in {*imported_modules(file)} - {"ppl.errors"}} <= covered, (
            file
        )


def test_only_one_place_in_the_inference_half_asks_for_the_kind_of_model():
    shared = [
        file for name, file in MODULES.items() if name.split(".")[1] in STAGES[STAGES.index("storage") :]
    ]
    asking = [
        file
        for file in shared
        if re.search(r"(if|and|or|not) [\w.]*(program\.labels|of_mixture)", file.read_text("utf-8"))
    ]
    assert [file.name for file in asking] == ["kinds.py"]


@pytest.mark.parametrize("name", ppl.__all__)
def test_a_public_name_has_an_example_or_its_shapes(name):
    item = getattr(ppl, name)
    assert re.search(r">>> |by \(\w+, \w+", item.__doc__)
    members = [member for key, member in vars(item).items() if key[0] != "_" and callable(member)]
    assert all(member.__doc__ for member in members)
