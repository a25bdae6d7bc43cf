"""Summaries and the report."""

import re
from html.parser import HTMLParser

import pytest
from odd_names import ODD, odd_names

import p2pgrid as pg


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text, self.links = set(), "", []
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("command", ["clear", "compare"])
def test_the_report_stands_alone_and_keeps_names_as_text(command, run, tmp_path):
    pg.save_case(odd_names(), tmp_path / "case")
    assert run(command, tmp_path / "case", "--out", tmp_path / "out")[0] == 0
    page = Page((tmp_path / "out/report.html").read_text(encoding="utf-8"))
    assert not page.tags & {"b", "i", "script", "link"}
    assert len(page.links) >= 3
    assert all(link.startswith("data:image/png") for link in page.links)
    for part in (ODD[0], "Findings", "Who gains and who pays", "equilibrium", "market.layout"):
        assert part in page.text


def test_the_findings_follow_from_the_result(tmp_path):
    result = pg.clear(odd_names(), losses="none")
    text = Page(result.report(figures=False)).text
    assert "produce 5.000 MW, at a total cost of 90.00" in text
    assert re.search(r"from 10\.00 \S+ for <b>x</b> to 30\.00", text)
    assert re.search(r"1 line is at its rating.*: 20\.00", text)
    result.agents.loc[0, "revenue"] += 1
    assert "FAILED" in result.report(figures=False)
    (tmp_path / "mine.html").write_text("mine")
    with pytest.raises(pg.InputError, match="not a report"):
        result.report(tmp_path / "mine.html", figures=False)


def test_summaries_in_text_and_html():
    case = odd_names()
    for thing, fact in (
        (case, "3 agents"),
        (pg.clear(case), ODD[0]),
        (pg.compare(case, shares=()), "volume"),
        (pg.match("three-by-three"), "3 contracts"),
    ):
        page = Page(thing._repr_html_())
        assert fact in str(thing)
        assert fact in page.text
        assert "table" in page.tags
        assert not page.tags & {"b", "i"}


def test_a_report_replaces_an_earlier_one(tmp_path):
    result, path = pg.clear("five-bus"), tmp_path / "report.html"
    path.write_text(pg.clear("ieee33").report(figures=False), encoding="utf-8")
    page = result.report(path, figures=False)
    assert path.read_text(encoding="utf-8") == page
    assert "Market result: five-bus" in page


def test_users_text_is_never_read_as_a_template():
    name = "{{ 6 * 7 }} {% if %} <u>&amp;</u>"
    result = pg.clear(pg.edit_case(pg.load("five-bus"), name=name))
    for source in (result.report(figures=False), result._repr_html_()):
        page = Page(source)
        assert name in page.text
        assert "u" not in page.tags


def test_a_summary_names_the_grid_model_that_was_chosen_by_default():
    assert re.search(r"grid +linear_ac +socialized", str(pg.load("pandapower:case33bw")))


def test_a_comparison_says_what_no_policy_can_move():
    comparison = pg.compare(
        "village", shares=[], settings={"time.periods": 1, "losses.no_load": True}
    )
    result = comparison.results["socialized"]
    share = 1 - result.lines.loss_mw.sum() / result.losses_mw
    assert f"{100 * share:.0f} % of the losses arise even" in " ".join(str(comparison).split())
    assert "arise even" not in " ".join(str(pg.compare("five-bus", shares=[])).split())


@pytest.mark.parametrize(("rule", "is_alike"), [("zonal", True), ("distance", False)])
def test_a_report_says_which_charges_coincide(rule, is_alike, tmp_path):
    noon = pg.load("village", {"time.start": "2025-04-07 12:00", "time.periods": 1})
    pg.compare_charges(noon, rules=["flat", rule], rates=[0, 5]).report(tmp_path / "page.html")
    assert ("curves coincide" in (tmp_path / "page.html").read_text("utf-8")) == is_alike
