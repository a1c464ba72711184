import ast
import re
from pathlib import Path

import pytest

import ppl

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("tutorials/*.md"))]
STAGES = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/architecture.md").read_text().split("## ")[0], re.M)


def examples(page):
    return re.findall(r"```(python|ppl)\n(.*?)```", page.read_text(), re.S)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_in_the_docs_run(page, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    names = {}
    for language, code in examples(page):
        if language == "ppl":
            assert ppl.parse(code).explain()
        else:
            exec(code, names)
            assert capsys.readouterr().out


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_imports_run_one_way():
    assert sorted(STAGES) == sorted(path.parent.name for path in ROOT.glob("ppl/*/__init__.py"))
    for file in ROOT.glob("ppl/*/*.py"):
        later = STAGES[STAGES.index(file.parent.name) + 1 :]
        imports = [
            node.module for node in ast.walk(ast.parse(file.read_text())) if isinstance(node, ast.ImportFrom)
        ]
        assert not [
            module for module in imports if module.startswith(tuple(f"ppl.{stage}" for stage in later))
        ], file


def test_every_public_name_is_documented():
    assert all(getattr(ppl, name).__doc__ for name in ppl.__all__)
