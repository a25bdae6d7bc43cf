"""Results as text for a terminal."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Sequence

import pandas as pd

from p2pgrid.case.case import Case, market_of, money_unit, period_hours, timeline_of
from p2pgrid.results.ac import AcCheck
from p2pgrid.results.comparison import Comparison
from p2pgrid.results.matching import Matching
from p2pgrid.results.periods import over_time
from p2pgrid.results.result import Result
from p2pgrid.results.trends import levels, with_levels

# Longer tables are left to the files.
MOST_ROWS = 16


def number(value: float, digits: int = 2, *, sign: bool = False) -> str:
    if math.isnan(value):
        return "-"
    value = round(value, digits) + 0.0
    return f"{value:{'+' if sign and value else ''},.{digits}f}"


def digits_for(values: Iterable[float], figures: int = 4, least: int = 2) -> int:
    """Enough decimals for the largest value to show so many figures."""
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0)
    return (
        min(max(least, figures - 1 - math.floor(math.log10(largest))), 9)
        if largest > 1e-9
        else least
    )


def table(titles: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1) -> str:
    """Text to the left, numbers to the right."""
    cells = [list(titles), *([" ".join(str(cell).split()) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if k < text_columns else cell.rjust(width)
            for k, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in cells
    )


def frame(rows: pd.DataFrame, titles: dict[str, str]) -> str:
    """Some columns of a table under new titles; the text columns come first."""
    numeric = [column for column in titles if rows[column].dtype.kind == "f"]
    shown = rows[list(titles)].astype(object)
    for column in numeric:
        digits = digits_for(rows[column])
        shown[column] = [number(value, digits) for value in rows[column]]
    return table(list(titles.values()), shown.to_numpy().tolist(), len(titles) - len(numeric))


def count(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}{'' if amount == 1 else 'es' if noun.endswith('s') else 's'}"


def of_case(case: Case) -> str:
    market, losses = market_of(case), case.settings.losses.model
    grids = f"{count(len(market.operators), 'grid')}, {'no' if losses == 'none' else losses} losses"
    trades = f"{count(len(market.graph), 'directed trade')} ({case.settings.market.layout})"
    if case.settings.collective:
        trades = f"a collective ({case.settings.collective.goal})"
    if case.settings.time and (timeline := timeline_of(case)):
        trades += f", {count(len(timeline), 'period')} over {timeline.profiles.hours.sum():,.6g} h"
    agents = count(len(market.agents), "agent")
    return f"{case.name}: {agents}, {trades}, {grids if market.operators else 'no grid'}"


def of_check(case: Case) -> str:
    market = market_of(case)
    low, high = market.assets.p_min, market.assets.p_max
    ranges = {
        "Supply": (low.clip(min=0).sum(), high.clip(min=0).sum()),
        "Demand": (-high.clip(max=0).sum(), -low.clip(max=0).sum()),
    }
    digits = digits_for(value for pair in ranges.values() for value in pair)
    parts = [
        f"{of_case(case)}\nThe case is valid. It has not been cleared.",
        "\n".join(
            f"{name}  {number(least, digits)} to {number(most, digits)} MW"
            for name, (least, most) in ranges.items()
        ),
    ]
    rows = [
        [
            operator.name,
            operator.model,
            operator.policy,
            ", ".join(f"{point.grid} bus {point.bus}" for point in own.connect) or "-",
            operator.grid.buses.listed.sum(),
            operator.grid.lines.listed.sum(),
            len(agents),
        ]
        for operator, (_, own), agents in zip(
            market.operators, market.settings.grids, market.agents_on, strict=True
        )
    ]
    if rows:
        titles = ["grid", "model", "policy", "hangs from", "buses", "lines", "agents"]
        rest = f"\nand {len(rows) - MOST_ROWS:,} more" * (len(rows) > MOST_ROWS)
        parts.append(table(titles, rows[:MOST_ROWS], text_columns=4) + rest)
    return "\n\n".join(parts + of_notes(case.notes))


def of_notes(notes: Sequence[str]) -> list[str]:
    wrapped = (
        textwrap.fill(note, 100, initial_indent="Note: ", subsequent_indent="      ")
        for note in notes
    )
    return ["\n".join(wrapped)] if notes else []


def of_output(folder: str | None, what: str) -> str:
    return (
        f"{what} are in {folder}"
        if folder is not None
        else f"Add --out DIR to save the {what.lower()}."
    )


def of_result(result: Result) -> str:
    currency = result.case.settings.currency
    money, prices = money_unit(result.case), result.agents.price_per_mwh
    facts = {
        "Total cost": f"{number(result.total_cost, digits_for([result.total_cost]))} {money}",
        "Prices": f"{number(prices.min())} to {number(prices.max())} {currency}/MWh",
    }
    if len(result.lines):
        is_full = (result.lines.loading_percent >= 99.99).to_numpy().reshape(result._count, -1)
        congested = int(is_full.any(axis=0).sum())
        facts["Losses"] = (
            f"{number(result.losses_mw, digits_for([result.losses_mw]))} MW"
            + " on average" * (result._count > 1)
        )
        facts["At rating"] = f"{congested} of {count(is_full.shape[1], 'line')}"
    summary, hours = result.summary, period_hours(result.case)
    agents = over_time(result.agents, ["agent"], hours)
    operators = over_time(result.operators, ["grid"], hours)
    mean = "mean " * ("period" in result.agents)
    if "import_mwh" in summary:
        facts["Outside"] = (
            f"{summary['import_mwh']:,.4g} MWh imported, {summary['export_mwh']:,.4g} MWh exported"
        )
        facts["Peak import"] = f"{summary['peak_import_mw']:,.4g} MW"
        labels = {"qos": "QoS", "qoe": "QoE", "mim": "MiM"}
        facts["Fairness"] = ", ".join(
            f"{label} {number(math.nan if summary[key] is None else summary[key])}"
            for key, label in labels.items()
        )
    how = f"Cleared by {result.solver}"
    if result.history is not None:
        last = result.history.iloc[-1]
        how = f"Negotiated in {len(result.history):,} rounds and {summary['messages']:,} messages,"
        facts["Imbalance"] = (
            f"{last.imbalance_mw:.2g} MW; no link is off by over {last.largest_residual_mw:.2g} MW"
        )
    parts = [
        f"{of_case(result.case)}\n{how} in {result.seconds:.2f} s, and verified.",
        "\n".join(f"{name:<11} {fact}" for name, fact in facts.items()),
    ]
    bills = getattr(result, "bills", None)
    if bills is not None and len(bills) <= MOST_ROWS:
        titles = {"agent": "member", "bill": f"bill {money}", "total_cost": "with own assets"}
        parts.append(frame(bills, titles | {"cost_alone": "alone", "saving": "saving"}))
    elif len(agents) <= MOST_ROWS:
        titles = {
            "agent": "agent",
            "p_mw": f"{mean}power MW",
            "price_per_mwh": f"{mean}price {currency}/MWh",
        }
        titles |= {"allocated_loss_mw": "loss MW"} if result.losses_mw else {}
        parts.append(frame(agents, titles | {"revenue": f"revenue {money}"}))
    if 1 < len(operators) <= MOST_ROWS:
        titles = {
            "grid": "grid",
            "policy": "policy",
            "losses_mw": f"{mean}losses MW",
            "import_mw": f"{mean}import MW",
        }
        parts.append(frame(operators, titles | {"surplus": f"surplus {money}"}))
    return "\n\n".join(parts + of_notes(result.notes))


def of_ac_check(check: AcCheck) -> str:
    found, broken = check.summary, check.violations
    if not found["converged"]:
        return (
            "AC check: the power flow does not converge, so the grid may be unable to carry this "
            "dispatch.\nLook for heavily loaded lines, and for too little reactive power."
        )
    digits = digits_for([found["losses_mw"], found["ac_losses_mw"]])
    facts = {
        "Losses": f"{number(found['ac_losses_mw'], digits)} MW in AC, "
        f"{number(found['losses_mw'], digits)} MW in the market",
        "Voltages": f"{number(found['min_ac_vm_pu'], 4)} to {number(found['max_ac_vm_pu'], 4)} pu",
    }
    if not math.isnan(found["max_vm_error_pu"]):
        facts["Voltages"] += f"; the market is off by up to {found['max_vm_error_pu']:.5f} pu"
    if len(check.lines):
        facts["Flows"] = f"the market is off by up to {number(found['max_p_error_mw'], digits)} MW"
    parts = [
        f"AC check: {count(len(broken), 'limit') if len(broken) else 'no limit'} broken.",
        *(f"{name:<11} {fact}" for name, fact in facts.items()),
    ]
    if len(broken):
        worst = broken.groupby("kind").head(MOST_ROWS // broken.kind.nunique())
        titles = {"grid": "grid", "kind": "broken", "element": "line or bus", "unit": "unit"}
        parts += ["", frame(worst, titles | {"ac_value": "in AC", "limit": "limit"})]
        parts += [f"and {len(broken) - len(worst):,} more"] * (len(broken) > len(worst))
    return "\n".join(parts)


def of_sweep(rows: pd.DataFrame, seconds: float) -> str:
    tally = ", ".join(
        f"{amount:,} {status}" for status, amount in rows.status.value_counts().items()
    )
    keys = list(rows.columns[: rows.columns.get_loc("status") + 1])
    shown = rows[:MOST_ROWS].astype(
        dict.fromkeys(keys, str) | {"total_cost": float, "losses_mw": float}
    )
    titles = {key: key for key in (*keys, "total_cost", "losses_mw")}
    rest = f"\nand {len(rows) - MOST_ROWS:,} more" * (len(rows) > MOST_ROWS)
    return f"{count(len(rows), 'run')} in {seconds:.1f} s: {tally}\n\n{frame(shown, titles)}{rest}"


def of_matching(result: Matching) -> str:
    own, money = result.summary, result.summary["currency"]
    how = (
        f"negotiated in {count(own['iterations'], 'round')}" if own["iterations"] else own["payoff"]
    )
    parts = [
        f"{own['case']}: {count(own['buyers'], 'buyer')}, {count(own['sellers'], 'seller')}, "
        f"{count(len(result.contracts), 'contract')}\nPayoffs are {how}, and lie in the core.",
        f"Welfare  {own['welfare']:,.4f} {money}\nEnergy   {own['energy_kwh']:,.3f} kWh",
    ]
    if 0 < len(result.contracts) <= MOST_ROWS:
        titles = {
            "buyer": "buyer",
            "seller": "seller",
            "energy_kwh": "kWh",
            "price_per_kwh": f"{money}/kWh",
        }
        parts.append(
            frame(
                result.contracts,
                titles | {"buyer_payoff": "buyer's payoff", "seller_payoff": "seller's payoff"},
            )
        )
    if len(result.participants) <= MOST_ROWS and result.participants.gain.notna().any():
        titles = {"participant": "participant", "side": "side", "grid_kwh": "kWh with the grid"}
        parts.append(frame(result.participants, titles | {"gain": f"gain over the grid, {money}"}))
    return "\n\n".join(parts + of_notes(result.notes))


def of_comparison(comparison: Comparison) -> str:
    case, overview = comparison.case, comparison.overview
    money, lossless = money_unit(case), comparison.lossless.total_cost
    titles = {"policy": "policy", "total_cost": f"cost {money}", "losses_mw": "losses MW"}
    parts = [
        f"{of_case(case)}\nCleared and verified in {comparison.seconds:.1f} s.",
        frame(overview, titles | {"operator_surplus": f"operators' surplus {money}"}),
        f"Without losses the cost is {number(lossless, digits_for([lossless]))} {money}. "
        + (
            "With no fees, the policy moves only money."
            if market_of(case).is_frictionless
            else "Fees or a split trade graph let the policy move dispatch too."
        ),
    ]
    rows = with_levels(comparison.totals, case)
    parts.append(_each_agent(rows, money) if rows.agent.nunique() <= MOST_ROWS else _spreads(rows))
    return "\n\n".join([*parts, _fairness(comparison), *of_notes(comparison.notes)])


def _fairness(comparison: Comparison) -> str:
    rows = comparison.fairness.assign(level=comparison.fairness.grid.map(levels(comparison.case)))
    gini = rows.groupby(["level", "policy"]).gini.median()
    names = rows.policy.unique()
    lines = [
        [level, *(number(gini.get((level, name), math.nan)) for name in names)]
        for level in sorted(rows.level.unique(), reverse=True)
    ]
    title = "Gini coefficient of loss cost per MWh, median over the grids (0 is even):\n"
    return title + table(["agents", *names], lines)


def _each_agent(rows: pd.DataFrame, money: str) -> str:
    digits = digits_for(rows.payment_change, figures=3)
    cells = rows.assign(
        cell=[
            f"{number(change, digits, sign=True)} ({number(percent, 1, sign=True)} %)".replace(
                " (- %)", ""
            )
            for change, percent in zip(
                rows.payment_change, rows.payment_change_percent, strict=True
            )
        ]
    )
    lines = ([agent, *own.cell] for agent, own in cells.groupby("agent", sort=False))
    return f"Revenue change from losses, {money}:\n" + table(
        ["agent", *rows.policy.unique()], lines
    )


def _spreads(rows: pd.DataFrame) -> str:
    lines = []
    for level in sorted(rows.level.unique(), reverse=True):
        for policy, own in rows[rows.level == level].groupby("policy", sort=False):
            kilowatts = 1000 * own.allocated_loss_mw
            spread = (number(value, 1) for value in kilowatts.quantile([0, 0.5, 1]))
            change = own.payment_change_percent.dropna()
            lines.append(
                [
                    level,
                    policy,
                    *spread,
                    number(change.median() if len(change) else math.nan, sign=True),
                ]
            )
    titles = ["agents", "policy", "least", "median", "most", "median revenue change %"]
    return "Loss allocated to one agent, kW:\n" + table(titles, lines, text_columns=2)
