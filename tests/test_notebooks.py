from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"
NAMES = ["botorch_loop", "global_fitting", "batched_replicates"]


def read(name):
    return nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)


def test_all_notebooks_are_listed_here_and_stored_without_outputs():
    assert sorted(path.stem for path in FOLDER.glob("*.ipynb")) == sorted(NAMES)
    for name in NAMES:
        cells = read(name).cells
        assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)


@pytest.mark.parametrize("name", NAMES)
def test_a_notebook_draws_its_figures_and_prints_no_warning(name, tmp_path, monkeypatch):
    monkeypatch.setenv("SMOKE_TEST", "1")
    monkeypatch.setenv("MPLBACKEND", "module://matplotlib_inline.backend_inline")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    client = NotebookClient(read(name), timeout=300, resources={"metadata": {"path": tmp_path}})
    cells = [cell for cell in client.execute().cells if cell.cell_type == "code"]
    for cell in cells:
        assert [out.text for out in cell.outputs if out.get("name") == "stderr"] == []
    drawing = [cell for cell in cells if "plt.show()" in cell.source]
    assert drawing
    assert all(any("image/png" in out.get("data", {}) for out in cell.outputs) for cell in drawing)
