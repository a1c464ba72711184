"""The tutorials run in a real kernel. Each one's metadata holds `quick`: code that follows its settings cell."""

import nbformat
import pytest
from helpers import ROOT
from IPython.core.error import UsageError
from IPython.core.interactiveshell import InteractiveShell
from nbclient import NotebookClient
from traitlets.config import Config

import ppl

TUTORIALS = sorted((ROOT / "tutorials").glob("*.ipynb"))


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures_in(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs_of(notebook))


@pytest.mark.parametrize("path", TUTORIALS, ids=lambda path: path.stem)
@pytest.mark.slow
def test_a_tutorial_runs_and_is_stored_with_its_pictures(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    stored = pictures_in(notebook)
    for cell in notebook.cells:
        if "settings" in cell.metadata.get("tags", []):
            cell.source += "\n" + notebook.metadata["quick"]
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert pictures_in(notebook) == stored > 0


def test_progress_is_shown_in_a_running_kernel_and_not_where_one_was_only_imported(capsys):
    code = "import ipykernel, ppl\nfit = ppl.infer('local_level', [1100.0, 1150, 1000, 1200], seed=1)"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    NotebookClient(notebook, timeout=300).execute()
    assert any("sampling" in output.get("text", "") for output in outputs_of(notebook))
    capsys.readouterr()
    exec(code)
    assert capsys.readouterr().err == ""


@pytest.fixture
def magic(tmp_path):
    shell = InteractiveShell(ipython_dir=str(tmp_path), config=Config(HistoryManager={"enabled": False}))
    ppl.load_ipython_extension(shell)
    return lambda line, cell: (shell.run_cell_magic("ppl", line, cell), shell.user_ns)


def test_the_magic_defines_a_model_with_its_constants(magic):
    model, names = magic("mine s = 3 v=[1, 2]", "const s\nconst v\nobserve y[t] ~ Normal(sum(v), s)")
    assert names["mine"] is model and "given: v = [1" in str(model)
    assert isinstance(magic("", "observe y[t] ~ Normal(0, 1)")[1]["model"], ppl.Model)


@pytest.mark.parametrize(
    ("line", "message"),
    [("m", ":2:5: error E104"), ("2x", "cannot be called"), ("m s=__import__('os')", "must be a number")],
)
def test_the_magic_reports_a_mistake_at_the_cell_s_own_line(magic, line, message):
    with pytest.raises(UsageError, match=message):
        magic(line, "a ~ Gamma(1, 2)\nobserve y[t] ~ Normal(a, 1)")
