"""The workbench's forms, without a browser."""

from dataclasses import fields

import pytest
from cases import need
from pytest import approx

import p2pgrid as pg
from p2pgrid import choices


@pytest.fixture(autouse=True)
def dash():
    need("dash", "app")


@pytest.fixture(scope="module")
def village():
    return pg.load("village")


def typed(form, texts):
    return form.changes([{"key": key} for key in texts], list(texts.values()))


def applied(case, name, **texts):
    from p2pgrid.app import sections

    section = sections.section(case, name)
    return sections.applied(case, section, typed(sections.form(case, section), texts))


def test_a_household_types_kilowatts_and_multiples_of_profiles(village):
    from p2pgrid.app import equipment

    names = {name: value for value, name in equipment.options(village, "home_2").items()}
    choice = names["home_2_solar (generator or load)"]
    form = equipment.form(village, choice)
    assert typed(form, {"p_max_mw": "10.0*sun"}) == {}
    changes = typed(form, {"p_max_mw": "4*sun", "cost_per_mwh": "0.02"})
    assert changes == {"p_max_mw": "0.004*sun", "cost_per_mwh": approx(20)}
    with pytest.raises(pg.InputError, match="neither a number nor"):
        typed(form, {"p_max_mw": "1,5"})

    stay = {"vehicle": "van", "arrival": "18:00", "departure": "06:00"}
    changes = typed(
        equipment.form(village, "vehicles"), stay | {"energy_needed_mwh": "20", "power_mw": "11"}
    )
    case, choice = equipment.saved(village, "home_2", "vehicles", changes)
    van = case.vehicles.iloc[-1]
    assert (van.agent, van.energy_needed_mwh, van.power_mw) == ("home_2", 0.02, 0.011)
    assert equipment.removed(case, choice).vehicles.equals(village.vehicles)


def test_every_section_can_be_edited(village):
    case = applied(village, "supplier", export_price_per_kwh="", sharing_key="home_1 = 2; home_2=1")
    assert case.settings.supplier.export_price_per_kwh is None
    assert dict(case.settings.supplier.sharing_key) == {"home_1": 2, "home_2": 1}
    case = applied(case, "supplier", sharing_key="home_3 = 1")
    assert dict(case.settings.supplier.sharing_key) == {"home_3": 1}
    assert applied(case, "charges", rate_per_mwh="0.01").settings.charges.rate_per_mwh == approx(10)
    assert applied(case, "time", lookahead="").settings.time.lookahead is None
    assert applied(case, "currency", currency="CHF").settings.currency == "CHF"

    case = applied(pg.load("five-bus"), "grids", model="ptdf", policy="volume")
    assert {(grid.model, grid.policy) for _, grid in case.settings.grids} == {("ptdf", "volume")}
    [point] = dict(case.settings.grids)["dso"].connect
    moved = applied(case, "connection 1 0", bus=str(point.bus - 1))
    assert dict(moved.settings.grids)["dso"].connect[0].bus == point.bus - 1
    with pytest.raises(pg.InputError, match="from its list"):
        applied(case, "market", layout="bazaar")


def test_a_tariff_in_the_other_unit_is_shown_converted():
    from p2pgrid.app import sections

    case = pg.load("village", {"supplier.import_price_per_mwh": 300})
    form = sections.form(case, sections.section(case, "supplier"))
    assert {field.key: field.value for field in form.fields}["import_price_per_kwh"] == 0.3


def test_every_setting_has_a_field_and_every_choice_a_name(village):
    from p2pgrid.app import labels, sections

    known = sections.sections(village)
    for name, (_, kind) in sections.TOP.items():
        assert {item.name for item in fields(kind)} - sections.FIXED == set(known[name].defaults)
    for key, names in {
        "market.layout": choices.LAYOUTS,
        "market.trade_rule": choices.TRADE_RULES,
        "losses.model": choices.LOSS_MODELS,
        "grids.model": choices.GRID_MODELS,
        "grids.policy": choices.POLICIES,
        "charges.rule": choices.CHARGE_RULES,
        "collective.goal": choices.GOALS,
    }.items():
        assert set(labels.CHOICES[key]) == set(names)


def test_a_pasted_profile_takes_the_place_of_the_old(village):
    from p2pgrid.app.profiles_page import with_profile

    case = with_profile(village, "retail", "0.25\n" * 168)
    assert (case.profiles.retail == 0.25).all()
    assert case.profiles.sun.equals(village.profiles.sun)
    with pytest.raises(pg.InputError, match="3 values, and the case has 168"):
        with_profile(village, "retail", "1 2 3")
    for name in ("retail", "new"):
        with pytest.raises(pg.InputError):
            with_profile(village, name, "0.25\n" * 167 + "cheap")


def test_only_runs_of_the_latest_case_are_chosen_at_first(village):
    from p2pgrid.app.compare_page import alike
    from p2pgrid.app.runs import Run
    from p2pgrid.app.workspace import Workspace

    space, small = Workspace(), pg.load("five-bus")
    space.runs = [
        Run(n, c, {}, result=1) for n, c in zip("abc", (small, village, small), strict=True)
    ]
    assert alike(space, list("abc")) == ["a", "c"]
