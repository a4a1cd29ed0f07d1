"""The example notebook, run in a kernel of this interpreter."""

import ast
import tempfile

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

from scripts.studies.lab.processes import ROOT, environment

NOTEBOOK = ROOT / "examples/notebook.ipynb"
# Cells that are added to the example, with the number of pictures that each must show.
PLOTS = {
    "figure = run.plot()": 1,
    "figure": 1,
    "run.plot();": 1,
    "display(run.plot())": 1,
    "design.plot()": 1,
    "len(run)": 0,
    "import matplotlib; matplotlib.use('agg'); run.plot()": 1,
}


def ten_line_cell(notebook):
    (cell,) = (cell for cell in notebook.cells if "ten-lines" in cell.metadata.get("tags", ()))
    return cell


def pictures(cell):
    return sum("image/png" in output.get("data", {}) for output in cell.outputs)


@pytest.fixture(scope="module")
def executed():
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    notebook.cells += map(nbformat.v4.new_code_cell, PLOTS)
    with tempfile.TemporaryDirectory() as folder:  # its name is short enough for a socket
        # With no folder of kernels to search, "python3" is this interpreter.
        kernel = AsyncKernelManager(
            kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), transport="ipc", ip=f"{folder}/kernel"
        )
        settings = {name: value for name, value in environment().items() if name != "MPLBACKEND"}
        client = NotebookClient(notebook, km=kernel, timeout=None, startup_timeout=600)
        return client.execute(cwd=folder, env=settings | {"IPYTHONDIR": folder}, cleanup_kc=True)


def test_it_is_stored_without_outputs():
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)


def test_ten_ordinary_lines_go_from_a_frame_to_a_closed_loop_a_bode_plot_and_a_verdict(executed):
    cell = ten_line_cell(executed)
    lines = [line for line in cell.source.splitlines() if line.strip()]
    assert len(ast.parse(cell.source).body) <= len(lines) <= 10 and max(map(len, lines)) <= 100
    assert "control.bode_plot" in cell.source and pictures(cell) == 2
    assert [one.data["text/plain"] for one in cell.outputs if one.output_type == "execute_result"] == ["'pass'"]


def test_the_design_shows_its_report_and_no_cell_prints_a_warning(executed):
    (shown,) = next(cell for cell in executed.cells if cell.source == "design").outputs
    assert "This design passed its checks" in shown.data["text/html"]
    assert not [one.text for cell in executed.cells for one in cell.get("outputs", ()) if one.output_type == "stream"]


def test_each_plot_shows_exactly_once(executed):
    last_of_its_cell = next(cell for cell in executed.cells if cell.source.startswith("stronger"))
    assert pictures(last_of_its_cell) == 1
    assert {cell.source: pictures(cell) for cell in executed.cells[-len(PLOTS) :]} == PLOTS
