"""Every public name documents its arguments and its result, with an example that runs."""

import doctest
import inspect
import pydoc
import re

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


OPTIONS = [
    name
    for name, parameter in inspect.signature(torch_isvd.isvd).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY
]


def arguments_of(value):
    """Warnings take only Python's own arguments, and have no signature."""
    if isinstance(value, type) and issubclass(value, Warning):
        return []
    parameters = inspect.signature(value).parameters.values()
    return [x.name for x in parameters if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)]


def entries_of(docstring):
    """The names that are explained under a heading, as `name: text` or `first, second: text`."""
    sections = re.findall(r"^(?:Args|Attributes|Options):\n((?: .*\n?)*)", docstring, re.MULTILINE)
    lists = re.findall(r"^    (\w+(?:, \w+)*):\s+\S", "\n".join(sections), re.MULTILINE)
    return {name for names in lists for name in names.split(", ")}


@pytest.mark.parametrize("name", PUBLIC)
def test_arguments_result_and_example_are_documented(name):
    value = PUBLIC[name]
    docstring = inspect.cleandoc(value.__doc__)
    missing = [x for x in arguments_of(value) if x not in entries_of(docstring)]
    if not isinstance(value, type) and inspect.signature(value).return_annotation is not None:
        missing += ["Returns:"] * ("\nReturns:\n" not in docstring)
    missing += ["Example:"] * (not re.search(r"\nExample:\n +>>> ", docstring))
    assert not missing


@pytest.mark.parametrize("name", [name for name in PUBLIC if not name.endswith("Warning")])
def test_help_shows_each_option_in_place_of_a_catch_all(name):
    value = PUBLIC[name]
    parameters = inspect.signature(value).parameters
    assert "options" not in parameters
    if "options" in entries_of(inspect.cleandoc(value.__doc__)):
        text = pydoc.plain(pydoc.render_doc(value))
        assert all(x in parameters and f" {x}: " in text for x in OPTIONS)
