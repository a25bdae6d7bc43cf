"""Every public function says what it takes and gives, and its example prints what it shows."""

import doctest
import inspect

import pytest

import p2pgrid as pg
from p2pgrid import examples

FUNCTIONS = [f for f in map(pg.__getattr__, pg._HOMES) if inspect.isfunction(f)]
FUNCTIONS += [examples.flagship_day, examples.home_collective, examples.synthetic_homes]
FUNCTIONS += [
    method
    for kind in (pg.Case, pg.Result, pg.Comparison, pg.Matching)
    for name, method in inspect.getmembers(kind, inspect.isfunction)
    if not name.startswith("_")
]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__qualname__)
def test_its_docstring(function, tmp_path, monkeypatch):
    text, signature = inspect.getdoc(function), inspect.signature(function)
    described = text.partition("Parameters\n")[2].partition("Examples\n")[0]
    for name, parameter in signature.parameters.items():
        assert name == "self" or name in described
        assert name in ("self", "client") or parameter.annotation not in ("Any", parameter.empty)
    assert signature.return_annotation == "None" or "Returns\n" in text

    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, {}, function.__name__, None, 0)
    assert example.examples
    assert doctest.DocTestRunner().run(example).failed == 0
