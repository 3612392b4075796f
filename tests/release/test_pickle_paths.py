"""Pickles name paths that never move, and those that releases wrote keep resolving."""

import io
import pickle
import pickletools

import pytest
import torch

import torch_isvd
from torch_isvd._support.pickling import RELEASED_PATHS

from .write_0_2_0 import constrained, encoder, factored, matrix

OLD = [
    (f"torch_isvd.{private}", name)
    for modules in RELEASED_PATHS.values()
    for private, names in modules.items()
    for name in names.split()
]


def our_modules_in(value):
    operations = pickletools.genops(pickle.dumps(value, protocol=2))
    names = {argument.split()[0] for code, argument, _ in operations if code.name == "GLOBAL"}
    return {name for name in names if name.startswith("torch_isvd")}


@pytest.mark.parametrize(("module", "name"), OLD)
def test_a_released_path_resolves(module, name):
    found = pickle.loads(f"c{module}\n{name}\n.".encode())
    assert found.__name__.startswith(name)
    assert found.__module__ in RELEASED_PATHS


def test_new_pickles_name_only_public_modules():
    torch_isvd.compress(compressed := encoder(), rank=4, pivot=True)
    values = [compressed, factored(), constrained().parametrizations.weight[0]]
    for module in (torch_isvd, torch_isvd.nn):
        values += [x for name in module.__all__ if callable(x := getattr(module, name))]
    assert our_modules_in(values) == {"torch_isvd", "torch_isvd.nn"}


def test_new_results_open_without_trusting_the_pickle():
    result = torch_isvd.isvd_ex(matrix(), 3)
    torch.save(result, file := io.BytesIO())
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert torch.equal(loaded.info.residuals, result.info.residuals)
