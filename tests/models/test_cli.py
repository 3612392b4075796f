"""`torch-isvd inspect`, `compress` and `demo`."""

import json
import sys

import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file

from testkit.matrices import decaying, exact_svd, power_law, product
from torch_isvd import load
from torch_isvd._cli import _parser, main
from torch_isvd._kernels import library
from torch_isvd.nn import PivotedLinear

from .models import MODELS, convolutional, count

TEXT = "a b c d é\nc a a b\nd é d b a c\n"


def run(*arguments):
    return main([str(argument) for argument in arguments])


def sharded(state, path):
    path.mkdir()
    where = {name: f"part{index % 2}.safetensors" for index, name in enumerate(state)}
    for shard in set(where.values()):
        save_file({name: state[name] for name in state if where[name] == shard}, path / shard)
    (path / "model.safetensors.index.json").write_text(json.dumps({"weight_map": where}))


@pytest.mark.parametrize("write", [save_file, torch.save, sharded])
def test_bare_checkpoint_compresses_and_loads(write, tmp_path):
    model = convolutional()
    write(model.state_dict(), tmp_path / "in")
    assert run("compress", tmp_path / "in", "-o", tmp_path / "out", "--rank", 3) == 0
    loaded = load(convolutional(), tmp_path / "out")
    assert count(loaded) < count(model)
    for index in (0, 3, 5, 7):
        exact = product(*exact_svd(model[index].weight.detach().flatten(1), 3)).float()
        assert (loaded[index].weight.flatten(1) - exact).norm() < 0.05 * exact.norm()


@pytest.mark.parametrize("name", ["out.pt", "out.npz", "out.JSON", "out.tar.gz", "out/"])
def test_misleading_output_name_warns_and_still_loads(name, tmp_path):
    save_file(convolutional().state_dict(), tmp_path / "in")
    with pytest.warns(UserWarning, match="will be a (safetensors )?file"):
        assert run("compress", tmp_path / "in", "-o", f"{tmp_path}/{name}", "--rank", 3) == 0
    assert count(load(convolutional(), tmp_path / name)) < count(convolutional())


def test_inspect_as_table_json_and_plot(tmp_path, capsys):
    state = {"a.weight": decaying(40, 50).contiguous(), "b.weight": torch.full((3, 3), torch.nan)}
    save_file(state, tmp_path / "in")
    assert run("inspect", tmp_path / "in", "--json", "--ranks", 2, 5, 99) == 0
    good, bad = json.loads(capsys.readouterr().out)["weights"]
    assert good["singular_values"] == pytest.approx(power_law(40).tolist())
    energy = 1.25 / float(power_law(40, 2).sum())
    assert good["kept"][0] == pytest.approx({"rank": 2, "energy": energy, "parameters": 0.09})
    assert not bad["finite"]
    assert run("inspect", tmp_path / "in", "--ranks", 2, "--plot", tmp_path / "p.png") == 0
    assert f"{energy:.1%} in 9%" in capsys.readouterr().out
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_calibration_text_in_any_form_gives_one_result(text_folder, tmp_path):
    forms = [TEXT.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be")]
    forms += [TEXT.replace("\n", end).encode() for end in ("\r\n", "\n\n  \n")]
    text, out, results = tmp_path / "text", tmp_path / "out", []
    for form in [*forms, b"b b b"]:
        text.write_bytes(form)
        assert run("compress", text_folder, "-o", out, "--ratio", 0.5, "--calibration", text) == 0
        results.append({name: x.tolist() for name, x in load_file(out).items()})
    assert [result == results[0] for result in results] == [True] * len(forms) + [False]
    assert count(load(MODELS["bert"]()[0], out)) < count(MODELS["bert"]()[0])


def test_errors_are_one_line_and_inputs_are_never_overwritten(
    text_folder, tmp_path, capsys, monkeypatch
):
    weights, cut, out = text_folder / "model.safetensors", tmp_path / "cut", tmp_path / "out"
    before = weights.read_bytes()
    cut.write_bytes(before[:-9])
    (latin := tmp_path / "latin").write_bytes(TEXT.encode("latin-1"))
    (link := tmp_path / "link").symlink_to(weights)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    for arguments, message in [
        (["compress", weights, "-o", link, "--rank", 2], "part of the input"),
        (["compress", text_folder, "-o", weights, "--rank", 2], "part of the input"),
        (["compress", cut, "-o", out, "--rank", 2], "cut off"),
        (["compress", weights, "-o", out, "--rank", 2, "--calibration", latin], "model folder"),
        (["compress", text_folder, "-o", out, "--rank", 2, "--calibration", latin], "line 1"),
        (["inspect", latin], "neither safetensors nor"),
        (["inspect", out], "does not exist"),
        (["inspect", text_folder, "--include", "typo"], "matches no layer"),
        (["inspect", text_folder, "--plot", out], "pip install matplotlib"),
    ]:
        capsys.readouterr()
        assert run(*arguments) == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert message in line
    assert weights.read_bytes() == before
    assert not out.exists()


def test_demo(capsys):
    assert run("demo") == 0
    text = capsys.readouterr().out
    assert library.describe() in text
    rows = [line.split() for line in text.splitlines() if line.startswith("torch")]
    assert len(rows) == 4
    assert float(rows[0][-2]) < 1e-2


def test_whole_folder_is_written_with_every_option(text_folder, tmp_path, capsys):
    (text := tmp_path / "text").write_text(TEXT * 6, encoding="utf-8")
    options = ["--ratio", 0.5, "--calibration", text, "--pivot", "--refit", 1, "--multiple-of", 2]
    options += ["--max-memory", "2GB", "--device", "cpu", "--dtype", "bfloat16", "--json"]
    assert run("compress", text_folder, "-o", f"{tmp_path}/new/", *options) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["refit_errors"][1] <= report["refit_errors"][0] < 1
    assert all(layer["rank"] % 2 == 0 for layer in report["layers"] if layer["rank"])
    model = transformers.AutoModelForMaskedLM.from_pretrained(tmp_path / "new")
    assert (count(model), model.dtype) == (report["parameters_after"], torch.bfloat16)
    assert any(isinstance(module, PivotedLinear) for module in model.modules())
    assert transformers.AutoTokenizer.from_pretrained(tmp_path / "new")("a").input_ids == [2, 5, 3]


def test_what_cannot_be_done_is_refused_and_leaves_nothing_behind(text_folder, tmp_path, capsys):
    weights, done = text_folder / "model.safetensors", tmp_path / "done"
    assert run("compress", weights, "-o", done, "--rank", 2) == 0
    assert run("inspect", done) == 1
    torch.save({"weight": torch.eye(9).to_sparse()}, tmp_path / "sparse")
    torch.save({"w": torch.eye(9)}, tmp_path / "nameless")
    (text_folder / "spiece.model").touch()
    before = set(tmp_path.iterdir())
    for source, output, options, message in [
        (done, "out", [], "already compressed"),
        (weights, "", [], "writing a folder needs the model"),
        (weights, "out", ["--pivot"], "--pivot needs the model"),
        (text_folder, "out", ["--refit"], "needs --calibration"),
        (text_folder, "out/", ["--max-memory", "1kB"], "working memory"),
        (text_folder, "", [], "not an empty folder"),
        (text_folder, "bert/inside/", [], "inside the input"),
        (text_folder, "no/out", [], "does not exist"),
        (text_folder, "out", ["--calibration", tmp_path / "gone"], "gone: No such file"),
        (text_folder, "bert/spiece.model", [], "part of the input"),
        (tmp_path / "sparse", "out", [], "weight is sparse"),
        (tmp_path / "nameless", "out", [], "no floating-point matrix named *.weight"),
    ]:
        assert run("compress", source, "-o", f"{tmp_path}/{output}", "--rank", 2, *options) == 1
        assert message in capsys.readouterr().err.splitlines()[-1]
    assert set(tmp_path.iterdir()) == before


def test_code_in_a_folder_runs_only_with_the_flag(text_folder, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(
        "transformers.dynamic_module_utils.HF_MODULES_CACHE", str(tmp_path / "code")
    )
    monkeypatch.setattr(sys, "path", list(sys.path))
    (text_folder / "own.py").write_text(
        f"import transformers\nopen({str(tmp_path / 'ran')!r}, 'w').close()\n"
        "class Config(transformers.BertConfig):\n    model_type = 'own'\n"
        "class Model(transformers.BertForMaskedLM):\n    config_class = Config\n"
    )
    settings = json.loads((text_folder / "config.json").read_text())
    settings |= {"model_type": "own", "architectures": ["Model"]}
    settings["auto_map"] = {"AutoConfig": "own.Config", "AutoModel": "own.Model"}
    (text_folder / "config.json").write_text(json.dumps(settings))
    command = ["compress", text_folder, "-o", tmp_path / "out", "--rank", 2]
    assert run(*command) == 1
    assert "--trust-remote-code" in capsys.readouterr().err
    assert not (tmp_path / "ran").exists()
    assert run(*command, "--trust-remote-code") == 0
    assert (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "shortest",
    [
        *("--i|nclude", "--ex|clude", "--o|utput", "--c|alibration", "--m|ax-length", "--j|son"),
        *("--ran|k", "--rat|io", "--en|ergy"),
    ],
)
def test_every_abbreviation_of_the_first_release_is_understood(shortest):
    flag = shortest.replace("|", "")
    target = [] if flag in ("--rank", "--ratio", "--energy") else ["--rank", "2"]
    value = [] if flag == "--json" else ["1"]
    parser, command = _parser(), ["compress", "in", "-o", "out", *target]
    for end in range(shortest.index("|"), len(flag)):
        expected = parser.parse_args([*command, flag, *value])
        assert parser.parse_args([*command, flag[:end], *value]) == expected


def test_lack_of_calibration_is_said_before_the_work(text_folder, tmp_path, capsys):
    (text := tmp_path / "text").write_text(TEXT, encoding="utf-8")
    options = ["-o", tmp_path / "out", "--rank", 2, "--max-memory", "1kB"]  # The work cannot start.
    for source in (text_folder, text_folder / "model.safetensors"):
        assert run("compress", source, *options) == 1
        assert "without calibration data" in capsys.readouterr().err
    assert run("compress", text_folder, *options, "--calibration", text) == 1
    assert "without calibration data" not in capsys.readouterr().err
