from pathlib import Path

import nbclient
import nbformat
import pytest

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"


@pytest.mark.parametrize(("name", "printed"), [("colab", "nothing is trained"), ("vmap_by_hand", "Test accuracy")])
def test_notebook_runs(name, printed, tmp_path):
    notebook = nbformat.read(NOTEBOOKS / f"{name}.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600, extra_arguments=["--HistoryManager.enabled=False"])
    assert printed in str([cell.get("outputs") for cell in notebook.cells])
