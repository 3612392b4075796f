"""That `torch-isvd inspect` can be read without the manual."""

import torch
from safetensors.torch import save_file

from torch_isvd._cli import inspect
from torch_isvd._cli.spectra_plot import plot_spectra

from .running import error_of, run


def test_table_is_in_order_and_has_a_key(tmp_path):
    weight = torch.diag(torch.tensor([3.0, 1.0, 0.0, 0.0]))
    save_file({f"block.{n}.weight": weight * n for n in (10, 2)}, tmp_path / "a")
    lines = run("inspect", tmp_path / "a", "--ranks", 1)[1].splitlines()
    assert [" ".join(line.split()) for line in lines[2:4]] == [
        "block.2.weight 4 x 4 6 90.0% in 50%",
        "block.10.weight 4 x 4 30 90.0% in 50%",
    ]
    assert [line.split()[0] for line in lines[5:7]] == ["energy", "size"]


def test_energy_does_not_depend_on_the_scale(tmp_path):
    weight = torch.diag(torch.tensor([3.0, 1.0], dtype=torch.float64))
    save_file({"large.weight": weight * 1e200, "small.weight": weight * 1e-200}, tmp_path / "a")
    assert run("inspect", tmp_path / "a", "--ranks", 1)[1].count("90.0% in") == 2


def test_name_is_not_drawn_as_a_formula():
    (line,) = plot_spectra({"a$b$.weight": [1.0]}).axes[0].lines
    assert line.get_label() == r"a\$b\$"


def test_every_line_of_the_plot_can_be_told_apart():
    spectra = {f"h.{n}.{role}.weight": [n + 2.0, 1.0] for n in range(23) for role in "qv"}
    spectra |= {"_odd.weight": [1.0], "dead.weight": [0.0], "broken.weight": []}
    panels = plot_spectra(spectra).axes
    assert sum(len(axes.lines) for axes in panels) == len(spectra)
    for axes in panels:
        labels = {text.get_text() for text in axes.get_legend().get_texts()}
        assert len(labels) == len({line.get_color() for line in axes.lines}) == len(axes.lines)
        assert all([axes.get_title(), axes.get_xlabel(), axes.get_ylabel()])
    line = panels[1].lines[2]
    assert (panels[1].get_title(), line.get_label(), line.get_ydata()[0]) == (
        "h.*.q",
        "layer 12",
        14,
    )


def test_bad_image_name_is_found_before_the_work(tmp_path, monkeypatch):
    save_file({"weight": torch.eye(2)}, tmp_path / "a")
    monkeypatch.delattr(inspect, "_describe")
    assert ".png, .svg" in error_of("inspect", tmp_path / "a", "--plot", tmp_path / "a.xyz")
    assert "does not exist" in error_of("inspect", tmp_path / "a", "--plot", tmp_path / "no/a.png")
