"""A program written against a release finds every name, argument, flag and column it used."""

import dataclasses
import functools
import importlib.util
import re
import subprocess
import sys
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest
from release import interface
from release.promises import assert_keeps, broken_calls, for_each, missing

import p2pgrid as pg
from p2pgrid import choices


@functools.cache
def make_objects(release, cases):
    return release.objects(cases)


@pytest.fixture
def objects(release, written):
    return make_objects(release, written / "cases")


def test_the_package_offers_every_name(release):
    assert missing(release.pinned["names"], pg.__all__) == []
    assert [name for name in release.pinned["names"] if not hasattr(pg, name)] == []
    assert missing(release.pinned["bundled"], pg.bundled()) == []


@for_each(lambda release: release.pinned["functions"])
def test_functions_take_the_same_calls(release, name):
    released = release.pinned["functions"][name]
    assert broken_calls(released, interface.parameters(getattr(pg, name))) == []


@pytest.mark.parametrize(
    ("changed", "faults"),
    [
        (lambda case, by="trade", period=None, *, seed=0, more=1: None, []),
        (lambda case, by="trade": None, ["seed is gone"]),
        (lambda case, period=None, by="trade", *, seed=0: None, ["by has moved"]),
        (lambda case, *, by="trade", seed=0: None, ["by is now KEYWORD_ONLY"]),
        (lambda case, by="trade", *, seed=1: None, ["seed no longer defaults to 0"]),
        (lambda case, by="trade", *, seed=0, more: None, ["more is new and required"]),
    ],
)
def test_only_additions_to_a_signature_pass(changed, faults):
    released = interface.parameters(lambda case, by="trade", *, seed=0: None)
    assert broken_calls(released, interface.parameters(changed)) == faults


def test_errors_are_caught_by_the_same_classes(release):
    for name, bases in release.pinned["errors"].items():
        assert missing(bases, [base.__name__ for base in getattr(pg, name).__mro__]) == [], name


def test_every_choice_remains(release):
    for name, values in release.pinned["choices"].items():
        assert isinstance(getattr(choices, name), tuple), name
        assert missing(values, getattr(choices, name)) == [], name


@for_each(lambda release: release.pinned["objects"])
def test_objects_keep_their_attributes_and_methods(release, name, objects):
    thing, members = objects[name], release.pinned["objects"][name]
    assert [member for member in members if not hasattr(thing, member)] == []
    for member, released in members.items():
        assert_keeps(released, interface.member(getattr(thing, member)), f"{name}.{member}")


def test_objects_are_of_the_public_classes(release, objects):
    for label, thing in objects.items():
        class_name = label.split()[0]
        if class_name in release.pinned["names"]:
            assert isinstance(thing, getattr(pg, class_name)), label


def test_settings_and_cases_are_frozen_dataclasses(objects):
    for label, thing in objects.items():
        if label.startswith("settings"):
            assert dataclasses.replace(thing) == thing, label
            with pytest.raises(dataclasses.FrozenInstanceError):
                setattr(thing, dataclasses.fields(thing)[0].name, None)

    case = objects["Case"]
    market = dataclasses.replace(case.settings.market, fee_per_mwh=2.0)
    settings = dataclasses.replace(case.settings, market=market)
    assert settings == case.settings.changed({"market.fee_per_mwh": 2})
    assert settings == type(settings).from_dict(settings.to_dict())
    assert settings.to_dict()["market"]["fee_per_mwh"] == 2
    dearer = dataclasses.replace(case, name="dearer", settings=settings)
    assert (dearer.name, set(dearer.links.fee_per_mwh)) == ("dearer", {2})


def test_an_algorithm_and_a_callback_get_arrays_over_the_links(objects):
    links, terms, first_round = objects["links"], objects["Terms"], objects["Round"]
    assert (len(links), links.party_count) == (6, 4)  # four agents, each trading with all others
    assert links.party.tolist() == [[0, 0, 0, 1, 1, 2], [1, 2, 3, 2, 3, 3]]
    assert links.span["trade"] == slice(0, 6)
    assert terms.quantity.shape == terms.target.shape == first_round.proposals.shape == (2, 6)
    assert terms.price.shape == terms.rho.shape == links.size.shape == links.subject.shape == (6,)
    assert dataclasses.replace(terms, rho=2 * terms.rho).price is terms.price
    assert first_round.round == 1


@for_each(lambda release: release.pinned["script_imports"])
def test_the_released_scripts_find_their_imports(release, name):
    value = interface.imported(name)
    released = release.pinned["script_imports"][name]
    if "parameters" in released:
        assert broken_calls(released["parameters"], interface.parameters(value)) == []


@for_each(lambda release: release.pinned["models"])
def test_models_keep_their_documented_components(release, name, written):
    case, options = release.models[name]
    current = interface.components(pg.build(written / "cases" / case, **options))
    released = release.pinned["models"][name]
    assert {path: current.get(path) for path in released} == released


@for_each(lambda release: release.pinned["flags"])
def test_commands_keep_their_flags(release, name):
    current = interface.flags(name)
    assert missing(release.pinned["flags"][name], current) == []
    for flag, released in release.pinned["flags"][name].items():
        assert current[flag]["takes_value"] == released["takes_value"], flag
        if current[flag]["choices"]:
            assert released["choices"], f"{flag} took any value"
            assert missing(released["choices"], current[flag]["choices"]) == [], flag


@for_each(lambda release: release.commands)
def test_commands_write_the_same_files(release, name, written, tmp_path, monkeypatch):
    monkeypatch.chdir(written)
    line, expected_code = release.commands[name]
    code, printed = interface.run_command(line, tmp_path / "out")
    assert code == expected_code, printed
    current = interface.files(tmp_path / "out")
    assert missing(release.pinned["files"][name], current) == []
    for file, released in release.pinned["files"][name].items():
        assert_keeps(released, current[file], file)


def test_the_workbench_serves_the_same_routes_and_pages():
    if importlib.util.find_spec("dash_cytoscape") is None:
        pytest.skip("the extra 'app' is not installed")
    command = [sys.executable, "-m", "p2pgrid", "app", "--port", "0"]
    beside_package = Path(pg.__file__).parents[1]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=beside_package) as server:
        try:
            address = re.search(r"http://127\.0\.0\.1:\d+", server.stdout.readline())[0]
            served = {}
            for route in ("/", "/_dash-layout", "/_dash-dependencies"):
                with build_opener(ProxyHandler({})).open(address + route, timeout=60) as response:
                    served[route] = response.read().decode()
        finally:
            server.terminate()
    assert "<title>p2pgrid</title>" in served["/"]
    pages = ('"Cases"', '"Market"', '"Run"', '"Batch"', '"Compare"')
    assert missing(pages, served["/_dash-layout"]) == []
    assert '"inputs"' in served["/_dash-dependencies"]
