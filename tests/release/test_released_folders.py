"""What a release wrote opens whole, and clearing its cases again gives its numbers."""

import functools
import json
import shutil

import pytest
from cases import need
from release import runs
from release.promises import (
    assert_close_table,
    assert_contains,
    assert_equal_table,
    assert_keeps,
    for_each,
    missing,
    read_summary,
    read_table,
    read_tables,
    released_columns,
)
from release.releases import FIRST, SECOND

import p2pgrid as pg

# These tell how an answer was reached, and not what it is.
ABOUT_THE_RUN = {"format", "version", "seconds", "notes", "solver", "iterations"}
ABOUT_THE_RUN |= {"volume_iterations", "volume_residual"}
# By result and table, the columns that a release had wrong.
CORRECTED = {
    # The first gave the loading by the power at a line's middle, but the rating is on the current.
    ("branch_flow", "lines"): ["loading_percent"],
    # In an hour without trades, the second gave the mean distance of their rounding noise.
    ("street_charges", "agents"): ["electrical_distance_pu"],
}


load_case = functools.cache(pg.load)


def saved_results(release):
    """The folders that `load_result` opens. Those hold a case, or the game of a matching."""
    results = [f"results/{name}" for name in [*release.runs, *release.matchings]]
    files = release.pinned["files"]
    commands = [name for name in files if {"case.zip", "game.npz"} & set(files[name])]
    return results + [f"commands/{name}" for name in commands]


def central_runs(release):
    return [name for name in release.runs if not name.startswith("negotiated")]


def negotiated_runs(release):
    return [name for name in release.runs if name.startswith("negotiated")]


def run_again(release, name, written):
    if name.endswith("_ac"):
        need("cyipopt", "ipopt")
    case, clear = release.runs[name]
    return clear(load_case(written / "cases" / case))


def assert_whole(result, folder):
    for name, released in read_tables(folder).items():
        if not name.startswith("ac_"):  # the AC check is no part of a result
            assert_equal_table(released, getattr(result, name), name)
    released = read_summary(folder)
    assert missing(released["notes"], result.notes) == []
    for key in ("format", "version", "notes", "ac"):
        released.pop(key, None)
    assert_contains(released, json.loads(json.dumps(result.summary)), "summary")


def assert_same_numbers(result, folder, skip=()):
    for name, released in read_tables(folder).items():
        if name not in skip:
            pinned = released.drop(columns=CORRECTED.get((folder.name, name), []))
            assert_close_table(pinned, getattr(result, name), name)
    released, current = read_summary(folder), json.loads(json.dumps(result.summary))
    assert missing(released, current) == []
    for key, value in released.items():
        if key in ABOUT_THE_RUN or key in skip:
            continue
        if isinstance(value, float):
            assert current[key] == pytest.approx(value, rel=1e-6, abs=1e-7), key
        else:
            assert_contains(value, current[key], key)


@for_each(saved_results)
def test_a_saved_result_opens_whole_and_saves_again(release, name, written, tmp_path):
    folder = written / name
    result = pg.load_result(folder)
    assert_whole(result, folder)
    report = result.verify()
    assert report.ok
    if name.startswith("results"):
        checks = [check.name for check in report.checks]
        assert missing(release.pinned["checks"][folder.name], checks) == []
    assert str(result).strip()
    if isinstance(result, pg.Result):
        assert "<table" in result.report(figures=False)

    # Saving over the release's own files needs its record of what it wrote there.
    copy = shutil.copytree(folder, tmp_path / "copy")
    result.save(copy)
    again = pg.load_result(copy)
    assert_whole(again, folder)
    assert again.verify().ok


@for_each(
    {
        FIRST: ["hidden_buses", "feeder_over_time", "goal_peak_shaving"],
        SECOND: ["street", "street_parquet", "split_ac"],
    }.get
)
def test_an_opened_result_is_still_checked(name, written):
    result = pg.load_result(written / "results" / name)
    result.agents.loc[0, "p_mw"] += 0.1
    with pytest.raises(pg.VerificationError):
        result.verify()


@for_each(
    {
        FIRST: ["policy_matrix", "hidden_buses", "storage", "collective_on_grid"],
        SECOND: ["street_parquet", "charge_of_its_own", "split_no_load"],
    }.get
)
def test_the_case_in_a_saved_result_clears_again(name, written):
    folder = written / "results" / name
    assert_same_numbers(pg.clear(pg.load_result(folder).case), folder)


@for_each({FIRST: ["policy_matrix", "volume_policy", "branch_flow"], SECOND: ["ties"]}.get)
def test_an_opened_result_knows_the_allocation_that_it_used(name, written):
    result = pg.load_result(written / "results" / name)
    allocated = result.allocation_matrix(by="agent").to_numpy() @ result.lines.loss_mw.to_numpy()
    assert allocated == pytest.approx(result.agents.allocated_loss_mw.to_numpy(), abs=1e-6)


@for_each({FIRST: ["feeder_over_time"], SECOND: ["switches_parquet"]}.get)
def test_an_opened_result_answers_for_any_period(name, written):
    result = pg.load_result(written / "results" / name)
    for period, losses in zip(result.periods.period[:2], result.periods.losses_mw, strict=False):
        assert result.check_ac(period).summary["losses_mw"] == pytest.approx(losses)
        shares = result.allocation_matrix("agent", period=period).to_numpy()
        lines, agents = (table[table.period == period] for table in (result.lines, result.agents))
        allocated = shares @ lines.loss_mw.to_numpy()
        assert allocated == pytest.approx(agents.allocated_loss_mw.to_numpy(), abs=1e-7)


def test_an_opened_result_gives_the_same_ac_check(written):
    folder = written / "commands" / "clear"
    check = pg.load_result(folder).check_ac()
    for name in ("buses", "lines", "violations"):
        assert_close_table(read_table(folder / f"ac_{name}.csv"), getattr(check, name), name)


@for_each({FIRST: ["negotiated"], SECOND: ["homes_parquet"]}.get)
def test_an_opened_result_draws_its_report(name, written):
    page = pg.load_result(written / "results" / name).report(figures=True)
    assert "<img" in page or "<svg" in page


@pytest.mark.parametrize("name", ["new", "generate"])
def test_a_case_from_a_command_opens_whole(name, written):
    folder = written / "commands" / name
    case = pg.load(folder)
    for table, released in read_tables(folder).items():
        if table == "profiles":  # `case.profiles` has the series alone, indexed by their periods
            released = released.drop(columns=["period", "hours"])
        assert_close_table(released, getattr(case, table), table, tolerance=1e-12)


@for_each(central_runs)
def test_a_central_clearing_gives_the_released_numbers(release, name, written):
    assert_same_numbers(run_again(release, name, written), written / "results" / name)


@for_each(negotiated_runs)
def test_a_negotiation_gives_the_released_numbers_to_its_accuracy(release, name, written):
    result = run_again(release, name, written)
    folder = written / "results" / name
    summary = read_summary(folder)
    assert missing(summary, result.summary) == []
    assert result.total_cost == pytest.approx(summary["total_cost"], rel=1e-4)
    tables = read_tables(folder)
    for table, released in tables.items():
        assert_keeps({"columns": list(released)}, {"columns": list(getattr(result, table))}, table)

    # The rounds, and which of the equally good trades they end at, depend on the path taken.
    del tables["history"]
    tables["trades"] = tables["trades"].drop(
        columns=["negotiated_mw", "frozen_in_round"], errors="ignore"
    )
    if result.case.settings.collective:  # so does which member imports, and which buys inside
        tables = {
            "assets": tables["assets"],
            "storage": tables["storage"],
            "agents": tables["agents"][["period", "agent", "p_mw", "price_per_mwh"]],
        }
    for table, released in tables.items():
        assert_close_table(released, getattr(result, table), table, tolerance=1e-3, floor=0.1)


@for_each(lambda release: release.matchings)
def test_a_matching_gives_the_released_numbers(release, name, written):
    assert_same_numbers(release.matchings[name](written / "cases"), written / "results" / name)


@for_each(lambda release: release.comparisons)
def test_a_comparison_gives_the_released_numbers(release, name, written, tmp_path):
    comparison = release.comparisons[name](written / "cases")
    folder = written / "results" / name
    # These two tables may gain rows for further allocations.
    for table in ("after_the_fact", "fairness"):
        rows = getattr(comparison, table)
        is_released = rows.policy.isin(read_table(folder / f"{table}.csv").policy)
        setattr(comparison, table, rows[is_released].reset_index(drop=True))
    assert_same_numbers(comparison, folder, skip=["policies"])
    assert_close_table(read_table(folder / "policies.csv"), comparison.policies, "policies")
    for policy, figures in read_summary(folder)["policies"].items():
        assert missing(figures, comparison.summary["policies"][policy]) == []
    comparison.save(tmp_path / "saved")
    assert missing(read_tables(folder), read_tables(tmp_path / "saved")) == []


@for_each(lambda release: release.charge_comparisons)
def test_a_comparison_of_charges_gives_the_released_numbers(release, name, written):
    comparison = release.charge_comparisons[name](written / "cases")
    folder = written / "results" / name
    assert_same_numbers(comparison, folder, skip=["at_optimum", "rules"])
    released = read_summary(folder)
    for key, figure in released["at_optimum"].items():
        assert comparison.summary["at_optimum"][key] == pytest.approx(figure, rel=1e-6, abs=1e-7)
    for rule, figures in released["rules"].items():  # whose numbers are those of `overview`
        assert missing(figures, comparison.summary["rules"][rule]) == []


def interrupted(checkpoint, tmp_path):
    """A copy of a finished run's checkpoint, without its last piece of work."""
    copy = shutil.copytree(checkpoint, tmp_path / "checkpoint")
    *finished, last = sorted(copy.iterdir())
    assert finished
    last.unlink()
    return copy


def test_a_clearing_goes_on_from_a_released_checkpoint(written, tmp_path):
    checkpoint = interrupted(written / "checkpoints" / "over_time", tmp_path)
    result = runs.clear_over_time(written / "cases", checkpoint)
    assert_same_numbers(result, written / "results" / "storage")
    assert result.verify().ok


def test_a_sweep_goes_on_from_a_released_checkpoint(written, tmp_path):
    table = runs.sweep(written / "cases", interrupted(written / "checkpoints" / "sweep", tmp_path))
    released = read_table(written / "sweep.csv")
    current = released_columns(released, table, "sweep")
    assert_close_table(released.drop(columns="reason"), current, "sweep")
