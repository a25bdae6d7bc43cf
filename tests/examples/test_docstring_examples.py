"""The examples in docstrings print what they show."""

import doctest
from importlib import import_module

import pytest

MODULES = [
    "clearing.assignment.match",
    "clearing.assignment.matching",
    "examples.flagship",
    "examples.generate",
    "examples.homes",
    "experiments.sweep",
]


@pytest.mark.parametrize("name", MODULES)
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = doctest.testmod(import_module(f"p2pgrid.{name}"))
    assert outcome.attempted > 0
    assert outcome.failed == 0
