import re

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_notebook, new_output

from scripts.notebooks import NOTEBOOKS, ROOT, execute, faults

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS.values(), ids=NOTEBOOKS)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def assert_it_has_its_figures(notebook):
    drawing = [cell for cell in code_cells(notebook) if "plt.show()" in cell.source]
    assert drawing
    assert all(any("image/png" in out.get("data", {}) for out in cell.outputs) for cell in drawing)


@each_notebook
def test_a_notebook_is_stored_small_and_as_it_ran_from_top_to_bottom(path):
    notebook = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1))
    assert_it_has_its_figures(notebook)
    assert faults(notebook, ["/home/", "/tmp/", "/Users/", "site-packages"]) == []
    assert path.stat().st_size < 400_000
    text = "".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    targets = re.findall(r"\]\(([\w./-]+)[#)]", text)
    assert [target for target in targets if not (path.parent / target).exists()] == []


@each_notebook
def test_a_notebook_draws_its_figures_and_prints_no_warning_or_path(path, tmp_path):
    notebook = execute(path, tmp_path, SMOKE_TEST="1")
    assert faults(notebook, [tmp_path, ROOT]) == []
    assert_it_has_its_figures(notebook)


def test_a_warning_and_a_local_path_are_faults():
    outputs = [
        new_output("stream", name="stdout", text="fine"),
        new_output("stream", name="stderr", text="careful"),
        new_output("display_data", {"text/plain": "/somewhere/report.html"}),
    ]
    notebook = new_notebook(cells=[new_code_cell(outputs=outputs)])
    assert faults(notebook, ["/somewhere"]) == ["careful", "/somewhere/report.html"]
