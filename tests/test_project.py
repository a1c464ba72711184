import ast
import re
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

import ppl
from ppl.cli.commands import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
STAGES = re.findall(
    r"^\| `(\w+)` \|", (ROOT / "docs/architecture.md").read_text(encoding="utf-8").split("## ")[0], re.M
)


def examples(page):
    return re.findall(r"```(python|ppl|console)\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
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
    assert [*imported_stages("import ppl.cli.commands\ndef f():\n from ppl import tuning")] == [
        "front",
        "tuning",
    ]
    for place, stage in enumerate(STAGES):
        for file in (ROOT / "ppl" / stage).rglob("*.py"):
            assert {*imported_stages(file.read_text(encoding="utf-8"))} <= {*STAGES[: place + 1]}, file


@pytest.mark.parametrize("name", ppl.__all__)
def test_a_public_name_has_an_example_or_its_shapes(name):
    item = getattr(ppl, name)
    assert re.search(r">>> |by \(\w+, \w+", item.__doc__)
    members = [member for key, member in vars(item).items() if key[0] != "_" and callable(member)]
    assert all(member.__doc__ for member in members)
