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
from p2pgrid.app.workspace import Run, Workspace, uploaded_case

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
        user.holds("asset-asset", "")
        for key, text in {"asset": "turbine", "p_min_mw": "0", "p_max_mw": "1"}.items():
            user.type(f"asset-{key}", text)
        user.click("save-asset")
        user.reads("message", "'generator' has an asset 'turbine' already")
        user.type("asset-asset", "panels")
        user.click("save-asset")
        user.reads("asset-choice", "panels")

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
        user.reads("status", "stopped after")

        user.click("tab-batch")
        user.choose("batch-key", "grids.*.rating_percent")
        user.type("batch-values", "90, 10")
        user.click("batch")
        user.reads("runs", "the market is infeasible")

        user.click("tab-compare")
        totals = user.reads("totals", "rating_percent = 90")
        assert "by ADMM" in totals
        user.reads("agents", MARKUP)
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
    assert totals.count(f"{pg.clear(tmp_path / 'upload.zip').total_cost:,.2f}") >= 2


def test_it_uses_only_the_public_api():
    for path in Path(pg.__file__).parent.glob("app/*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            module = getattr(node, "module", None) or ""
            assert not module.startswith("p2pgrid.") or module.split(".")[1] in ("app", "choices")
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
    case = pg.load("five-bus", {"market.layout": "community", "losses.model": "none"})
    case = edits.set_agent(case, {"agent": "roof", "grid": "dso", "bus": "5", "community": "hill"})
    case = edits.set_asset(
        case, {"asset": "pv", "agent": "roof", "p_min_mw": "0", "p_max_mw": "1,5"}
    )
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
    case = edits.remove_asset(edits.remove_agent(case, "hill"), "pv")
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


def test_the_terms_set_every_grids_model():
    need("dash", "app")
    from p2pgrid.app import market_page

    def applied(case, **changes):
        form = dict.fromkeys(["agent-agent", *market_page.LINK])
        form |= dict(zip(market_page.TERMS, market_page._terms(case), strict=True))
        return market_page._edited(case, "save-terms", form | changes)

    case = pg.load("five-bus")
    assert applied(case).settings.grids == case.settings.grids
    for model in ("ac", "ptdf"):
        case = applied(case, **{"grid-model": model})
        assert {grid.model for _, grid in case.settings.grids} == {model}
