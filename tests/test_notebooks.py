from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_committed_with_outputs(path):
    code = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    assert any("image/png" in output.get("data", {}) for cell in code for output in cell.outputs)


@pytest.mark.notebooks
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_runs_with_fewer_draws(path):
    notebook = nbformat.read(path, 4)
    (settings,) = [cell for cell in notebook.cells if "DRAWS = 1000" in cell.source]
    settings.source = settings.source.replace("DRAWS = 1000", "DRAWS = 100")
    NotebookClient(notebook, timeout=1200, resources={"metadata": {"path": path.parent}}).execute()
