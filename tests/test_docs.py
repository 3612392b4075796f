"""The notebooks, in their quick form, and the reference page."""

from pathlib import Path

import nbclient
import nbformat
import pytest

import torch_isvd

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("name", ["paper", "compression", "training", "compiled", "robust_pca"])
def test_notebook_runs_and_plots(name, monkeypatch):
    monkeypatch.setenv("TORCH_ISVD_QUICK", "1")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=ROOT / "notebooks", timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_reference_has_every_public_name():
    page = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    names = {*torch_isvd.__all__, *torch_isvd.nn.__all__} - {"nn"}
    assert not [name for name in names if f"`{name}" not in page]
