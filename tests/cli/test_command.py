"""What all subcommands share: help, the version, sizes, devices, errors and warnings."""

import argparse
import importlib.metadata
import subprocess
import sys

import pytest

from torch_isvd._cli import _parser, decompose
from torch_isvd._cli.options import byte_size

from .running import error_of, run


def test_version_is_the_installed_one(monkeypatch):
    monkeypatch.setattr(importlib.metadata, "version", {"torch_isvd": "7.8.9"}.get)
    assert run("--version") == (0, "torch-isvd 7.8.9\n", "")


def test_every_flag_has_help():
    for name, parser in _parser()._actions[-1].choices.items():
        assert [action.dest for action in parser._actions if not action.help] == []
        assert run(name, "--help")[0] == 0


def test_sizes():
    sizes = {"2GB": 2 * 10**9, "512MiB": 2**29, "1.5 kb": 1500, "1000000": 10**6, "1e6": 10**6}
    assert {text: byte_size(text) for text in sizes} == sizes
    for text in ("", "0", "-1", "GB", "2XB", "1,5GB", "nan"):
        with pytest.raises(argparse.ArgumentTypeError, match="like 2GB"):
            byte_size(text)


@pytest.fixture
def words(tmp_path):
    (tmp_path / "a.tsv").write_text("1\t2\t3\n0\t5,000\t0\n")
    return "decompose", tmp_path / "a.tsv", "--rank", 1, "-o", tmp_path / "out.npz"


def test_flags_reach_the_call(words):
    table = "--header", "--no-index", "--separator", r"\t", "--decimal", ","
    status, out, _ = run(*words, *table, "--device", "cpu", "--max-memory", "1MB")
    assert (status, "matrix: 1 x 3" in out, "values: 5\n" in out) == (0, True, True)
    assert "max_memory allows 16" in error_of(*words, *table, "--max-memory", "16B")


@pytest.mark.parametrize(
    ("name", "message"), [("gpu", "not a device"), ("cuda:99", "there is cpu")]
)
def test_unusable_device(name, message, words):
    status, _, errors = run(*words, "--device", name)
    assert (status, message in errors) == (2, True)


def test_unforeseen_error_is_one_line_unless_asked(words, monkeypatch):
    def fail(*arguments, **keywords):
        raise RuntimeError("two\nlines")

    monkeypatch.setattr(decompose, "decompose_file", fail)
    assert "RuntimeError: two lines" in error_of(*words)
    with pytest.raises(RuntimeError, match="two"):
        run("--traceback", *words)


def test_warning_is_one_line_and_a_closed_pipe_is_quiet(words):
    command = [sys.executable, "-m", "torch_isvd", *map(str, words), "--decimal", ","]
    words[1].write_text("1\t2\t3\n0\t5\t0\n")
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        (line,) = process.stderr.read().splitlines()
    assert line.startswith(b"torch-isvd: warning: line 1")
