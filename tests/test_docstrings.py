"""The examples in the public docstrings."""

import doctest

import pytest
import torch

import torch_isvd

PUBLIC = {
    f"{module.__name__}.{name}": value
    for module in (torch_isvd, torch_isvd.nn, torch_isvd.compat)
    for name in module.__all__
    if callable(value := getattr(module, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_example_runs(name):
    names = {key.rpartition(".")[2]: value for key, value in PUBLIC.items()}
    names |= {"torch": torch, "nn": torch.nn, "torch_isvd": torch_isvd}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed == 0
