"""The notebooks, in their quick form, and the reference page."""

import inspect
import re
from pathlib import Path

import nbclient
import nbformat
import pytest

import torch_isvd
from tests.sampling import sampled

ROOT = Path(__file__).parents[1]
NOTEBOOKS = ["compression", "paper", "robust_pca", "training", "compiled"]


@pytest.mark.parametrize("name", sampled([(x,) for x in NOTEBOOKS], every=3))
def test_notebook_runs_and_plots(name, monkeypatch):
    monkeypatch.setenv("TORCH_ISVD_QUICK", "1")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)
    source = "\n".join(cell.source for cell in notebook.cells)
    assert not re.search(r"(import|from) (benchmarks|testkit)", source), "it needs a clone"
    nbclient.execute(notebook, cwd=ROOT / "notebooks", timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_reference_has_every_public_name():
    page = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    names = {*torch_isvd.__all__, *torch_isvd.nn.__all__} - {"nn"}
    assert not [name for name in names if f"`{name}" not in page]


def test_reference_has_every_argument():
    page = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    options = set(inspect.signature(torch_isvd.isvd).parameters) - {"A", "rank"}
    for module in (torch_isvd, torch_isvd.nn, torch_isvd.compat):
        for name in module.__all__:
            for listed in re.findall(rf"`{name}\((.*?)\)`", page)[:1]:
                parameters = inspect.signature(getattr(module, name)).parameters
                shown = set(re.findall(r"\w+", listed)) | {"factory"}
                assert set(parameters) <= shown | (options if "options" in shown else set()), name
