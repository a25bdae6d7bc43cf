"""The notebooks run, and draw what their stored outputs show."""

import os
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb"))


def kinds(notebook):
    """For each code cell: figures, tables and streams, in order."""
    return [
        [output.get("name") or sorted(output.data) for output in cell.outputs]
        for cell in notebook.cells
        if cell.cell_type == "code"
    ]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=[path.stem for path in NOTEBOOKS])
def test_it_runs(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    stored = kinds(notebook)
    client = NotebookClient(
        notebook, coalesce_streams=True, resources={"metadata": {"path": tmp_path}}
    )
    client.execute(env={key: own for key, own in os.environ.items() if key != "MPLBACKEND"})
    assert kinds(notebook) == stored
    assert all(stored), "every code cell shows something"
    assert "image/png" in str(stored)
    assert "stderr" not in str(stored)
