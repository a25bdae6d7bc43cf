"""The workbench: end to end in a browser, and its parts without one."""

import ast
import time
from pathlib import Path

import pandas as pd
import pytest
from browser import workbench
from cases import need, timed
from pytest import approx

import p2pgrid as pg
from p2pgrid.app import edits, graph
from p2pgrid.app.runs import Run
from p2pgrid.app.uploads import uploaded_case
from p2pgrid.app.workspace import Workspace

MARKUP = "<b>x</b>"


def test_end_to_end(run, folder, tmp_path):
    for name in ("agents.csv", "assets.csv"):
        (folder / name).write_text(
            (folder / name)
            .read_text()
            .replace(",city,", f",{MARKUP},")
            .replace("\ncity,", f"\n{MARKUP},")
        )
    with workbench(tmp_path) as user:
        user.reads("about", "No case is open")
        user.click("tab-market")
        user.reads("graph-note", "No case is open")
        user.click("tab-cases")
        user.click("open")
        user.reads("about", "five-bus: 4 agents")
        user.upload(*folder.iterdir())
        user.reads("about", "upload: 4 agents")
        (tmp_path / "bad.json").write_text("{}")
        user.upload(tmp_path / "bad.json")
        user.reads("message", "bad.json")
        time.sleep(0.5)
        assert "bad.json" in user.find("#message").text

        user.click("tab-market")
        user.until(
            lambda: user.click_link("generator", MARKUP) or MARKUP in user.find("#link-to").text
        )
        user.holds("link-fee", "0")
        user.type("link-fee", "-1")
        user.click("save-link")
        user.reads("message", "a negative fee (-1) is not convex")
        user.type("link-fee", "2")
        user.click("save-link")
        user.reads("message", "Saved the link")
        user.choose("agent-choice", "generator")
        user.holds("agent-agent", "generator")
        user.type("agent-agent", "roof")
        user.click("save-agent")
        user.reads("agent-choice", "roof")
        user.reads("equipment-choice", "A new generator or load")
        user.holds("equipment-asset", "")
        for key, text in {"asset": "turbine", "p_min_mw": "0", "p_max_mw": "1"}.items():
            user.type(f"equipment-{key}", text)
        user.click("save-equipment")
        user.reads("message", "'generator' has an asset 'turbine' already")
        user.type("equipment-asset", "panels")
        user.click("save-equipment")
        user.reads("equipment-choice", "panels")
        with user.inside("case-map"):
            user.reads("map", MARKUP)
            assert not user.driver.find_elements("tag name", "b")

        user.click("tab-run")
        user.click("central")
        user.reads("status", "centrally: cleared")
        user.click("admm")
        user.reads("status", "by ADMM: cleared")
        user.until(lambda: user.find("#convergence .scatterlayer .trace"))
        user.until(lambda: "rounds of negotiation" in user.find("#report").get_attribute("srcdoc"))
        user.driver.switch_to.frame("report")
        user.until(lambda: MARKUP in user.find("body").text)
        assert not user.driver.find_elements("tag name", "b")
        user.driver.switch_to.default_content()

        user.type("rho", "1e-9")
        user.type("max_rounds", "10000000")
        user.click("admm")
        user.reads("status", "running, round")
        user.click("stop")
        user.reads("status", "by ADMM: stopped")

        user.click("tab-batch")
        user.choose("batch-key", "Lines' ratings")
        user.until(lambda: user.find("#batch-values").is_displayed())
        user.type("batch-values", "90, 10")
        user.click("batch")
        user.reads("runs", "the market is infeasible")

        user.click("tab-compare")
        totals = user.reads("totals", "ratings, %: 90")
        assert "by ADMM" in totals
        user.reads("agents", MARKUP)
        user.choose("baseline", "4. ")
        user.reads("totals", "ratings, %: 90 (baseline)")
        user.reads("by-agent", MARKUP)
        assert not user.driver.find_elements("tag name", "b")

        user.click("tab-cases")
        user.click("save-case")
        user.until((tmp_path / "upload.zip").exists)
        fetched = user.driver.execute_script(
            "return performance.getEntriesByType('resource').map(r => r.name)"
        )
        assert fetched
        assert all(address.startswith(user.address) for address in fetched)

    assert run("clear", tmp_path / "upload.zip", "--out", tmp_path / "out", "--no-figures")[0] == 0
    trades = pd.read_csv(tmp_path / "out/trades.csv").set_index(["agent", "partner"])
    assert trades.fee_per_mwh["generator", MARKUP] == 2
    assert pd.read_csv(tmp_path / "out/assets.csv").set_index("asset").agent["panels"] == "roof"
    assert f"{pg.clear(tmp_path / 'upload.zip').total_cost:,.2f}" in totals


def test_a_battery_and_the_tariff_are_edited_and_the_map_slides(tmp_path):
    pg.save_case(pg.load("village", {"time.periods": 6}), tmp_path / "case")
    with workbench(tmp_path) as user:
        user.reads("about", "No case is open")
        user.upload(tmp_path / "case/agents.csv")
        user.reads("message", "agents.csv is only part of a case")
        user.upload(*(file for file in (tmp_path / "case").iterdir() if file.name[0] != "."))
        user.reads("about", "27 agents")

        user.click("tab-market")
        user.choose("agent-choice", "home_2")
        user.reads("equipment-choice", "home_2_load")
        user.choose("equipment-choice", "home_2_battery")
        user.holds("equipment-energy_mwh", "10")
        assert "Capacity, kWh" in user.find("#equipment-form").text
        user.type("equipment-energy_mwh", "-4")
        user.click("save-equipment")
        user.reads("message", "cannot be negative")
        user.type("equipment-energy_mwh", "13.5")
        user.click("save-equipment")
        user.reads("message", "Saved the equipment")

        user.click("tab-settings")
        user.holds("setting-import_price_per_kwh", "retail")
        user.type("setting-import_price_per_kwh", "2*retail")
        user.click("save-section")
        user.reads("message", "Applied the settings")

        user.click("tab-run")
        user.click("central")
        user.reads("status", "centrally: cleared")
        with user.inside("run-map"):
            user.reads("when", "2025-04-07")
            user.find("#slider").send_keys("\ue011")  # Home
            user.reads("when", "2025-04-07 00:00")
            user.find("#slider").send_keys("\ue014")  # the arrow to the right
            user.reads("when", "2025-04-07 01:00")
        user.click("tab-cases")
        user.click("save-case")
        user.until((tmp_path / "upload.zip").exists)

    edited = pg.load(tmp_path / "upload.zip")
    assert edited.storage.set_index("asset").energy_mwh["home_2_battery"] == approx(0.0135)
    assert pg.clear(edited).periods.import_price_per_mwh[0] == approx(2 * 291)


def test_it_clears_through_the_public_api_alone():
    """Beside that, it shares only the settings' names and how things are shown."""
    parts = "app", "case.settings", "case.profiles", "report", "results.units"
    shared = tuple(f"p2pgrid.{part}" for part in parts)
    for path in Path(pg.__file__).parent.glob("app/*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            module = getattr(node, "module", None) or ""
            assert not module.startswith("p2pgrid.") or module.startswith(shared), module
            if isinstance(node, ast.Attribute) and node.attr.startswith("_"):
                assert getattr(node.value, "id", "") == "self", (path.name, node.attr)


def test_an_upload_cannot_name_a_file_on_the_server(folder):
    files = {path.name: path.read_bytes() for path in folder.iterdir()}
    assert len(uploaded_case([(f"../{name}", data) for name, data in files.items()]).agents) == 4
    for source in (folder / "tso.json", f"../../../../../..{folder}/tso.json"):
        settings = files["case.toml"].replace(b'"tso.json"', f'"{source}"'.encode())
        with pytest.raises(pg.InputError, match="outside its own folder"):
            uploaded_case(list((files | {"case.toml": settings}).items()))
    with pytest.raises(pg.InputError, match="outside its own folder"):
        uploaded_case([("case.toml", f'[time]\nprofiles = "{folder}/assets.csv"'.encode())])
    with pytest.raises(pg.InputError, match="zip file"):
        uploaded_case([("case.zip", b"not one")])


def test_it_answers_this_machine_only(run):
    need("dash", "app")
    from p2pgrid.app.server import make_app

    client = make_app().server.test_client()
    assert client.get("/", headers={"Host": "localhost:8050"}).status_code == 200
    assert client.get("/", headers={"Host": "elsewhere.test:8050"}).status_code == 403
    code, printed = run("app", "--port", "70000")
    assert (code, "another --port" in printed) == (2, True)


def test_edits_of_agents_assets_managers_and_links():
    need("dash", "app")
    from p2pgrid.app import equipment

    case = pg.load("five-bus", {"market.layout": "community", "losses.model": "none"})
    case = edits.set_agent(case, {"agent": "roof", "grid": "dso", "bus": "5", "community": "hill"})
    row = {"asset": "pv", "p_min_mw": "0", "p_max_mw": "1,5"}
    case, choice = equipment.saved(case, "roof", "assets", row)
    assert graph.names(case)[-2:] == ["roof", "hill"]
    assert pg.clear(case).agents.p_mw[4] == approx(1.5)
    case = edits.remove_link(edits.set_link(case, "roof", "city", "1", ""), "hill", "city")
    links = case.links.set_index(["agent", "partner"]).fee_per_mwh
    assert (case.settings.market.layout, links["roof", "city"], links["city", "roof"]) == (
        "custom",
        1,
        0,
    )
    assert ("hill", "city") not in links
    nodes_and_edges, _ = graph.elements(case, None)
    assert len(nodes_and_edges) == 6 + len(links) // 2
    case = equipment.removed(edits.remove_agent(case, "hill"), choice)
    assert (graph.names(case)[-1], len(case.assets)) == ("roof", 4)


def test_a_removed_agent_leaves_the_sharing_key():
    homes = {name: {"p_min_mw": -1, "p_max_mw": -1} for name in ("flat", "house", "shed")}
    supplier = {"import_price_per_mwh": 300, "sharing_key": {"flat": 1, "house": 2}}
    case = edits.remove_agent(timed(homes, None, {"supplier": supplier}), "flat")
    assert dict(case.settings.supplier.sharing_key) == {"house": 2}
    assert not edits.remove_agent(case, "house").settings.supplier.sharing_key


def test_means_over_time_go_by_the_periods_lengths():
    need("dash", "app")
    from p2pgrid.app.compare_page import _by_agent

    assets = {
        "plant": {"p_min_mw": 0, "p_max_mw": 9, "cost_per_mwh": 10},
        "town": {"p_min_mw": "-load", "p_max_mw": "-load"},
    }
    result = pg.clear(timed(assets, {"load": [1, 5], "hours": [3, 1]}))
    assert _by_agent(result, "p_mw").tolist() == approx([2, -2])
    assert _by_agent(result, "revenue").tolist() == approx([80, -80])


def test_stopping_a_batch_leaves_the_rest_unrun():
    space, endless = Workspace(), {"method": "admm", "rho": 1e-9, "max_rounds": 10**7}
    runs = [
        Run("slow", pg.load("five-bus"), endless),
        Run("next", pg.load("five-bus"), {"method": "central"}),
    ]
    space.start(runs)
    with pytest.raises(pg.InputError, match="under way"):
        space.start(runs[1:])
    space.stop()
    while space.is_busy:
        time.sleep(0.01)
    assert [(run.status, run.result) for run in runs] == [("stopped", None)] * 2


def test_a_central_solve_can_be_stopped_and_the_next_one_runs():
    space = Workspace()
    long, short = (
        Run(name, pg.load(name), {"method": "central"}) for name in ("village", "five-bus")
    )
    space.start([long])
    while not long.step[1]:
        time.sleep(0.01)
    assert space.seconds_left() > 0
    space.stop()
    while space.is_busy:
        time.sleep(0.01)
    assert (long.status, long.result) == ("stopped", None)
    assert long.step[1] < 168
    space.start([short])
    while space.is_busy:
        time.sleep(0.01)
    assert short.result.total_cost == approx(1310.65, abs=0.01)


def test_the_time_left_follows_the_periods_or_the_convergence():
    run = Run("run", None, {}, step=("Clearing", 25, 100), step_started=time.monotonic() - 10)
    assert run.seconds_left() == approx(30, abs=1)
    # A tenth every ten rounds: 20 rounds in 10 s leave 41 to a millionth.
    run.step, run.rounds = ("Clearing", 0, 1), [(k + 1, 10 ** (-k / 10), 0) for k in range(20)]
    assert run.seconds_left() == approx(20.5, abs=1)
    run.rounds = [(k + 1, 1.0, 0) for k in range(20)]
    assert run.seconds_left() is None


@pytest.mark.parametrize(
    ("names", "lacking"),
    [
        (["assets.csv"], "assets.csv is only part of a case: its case.toml"),
        (["agents.csv", "tso.json"], "are only part of a case"),
        (["case.toml", "tso.json", "agents.csv"], "it lacks dso.json, assets.csv"),
    ],
)
def test_an_upload_of_part_of_a_case_says_what_is_missing(folder, names, lacking):
    with pytest.raises(pg.InputError, match=lacking):
        uploaded_case([(name, (folder / name).read_bytes()) for name in names])


def test_a_village_s_fees_are_typed_per_kwh():
    need("dash", "app")
    from p2pgrid.app.batch_page import batch
    from p2pgrid.app.market_page import _edited

    case = pg.load("village")
    [run] = batch([case], {"method": "central"}, "market.fee_per_mwh", [0.02], case)
    assert run.case.settings.market.fee_per_mwh == 20
    assert run.label.endswith("per kWh: 0.02")

    form = {"agent-agent": "", "link-from": "home_1", "link-to": "home_2"}
    edited = _edited(case, "save-link", form | {"link-fee": "0.02", "link-back": ""})
    fees = edited.links.set_index(["agent", "partner"]).fee_per_mwh
    assert (fees["home_1", "home_2"], fees["home_2", "home_1"]) == (20, 0)
