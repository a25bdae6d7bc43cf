"""Messages against imbalance under each stopping rule (Figs. 1 to 4 and Table I of the paper on
communication costs), by the plain algorithm on synthetic consumers and producers.
"""

from contextlib import suppress

import numpy as np
import pandas as pd
from common import COLOURS, band, figure, make_parser, positive, run_all, run_study, writing

import p2pgrid as pg

# ρ per agent in the market. A tenth of it, or ten times, takes more messages; see `conditions`.
RHO = 400
TOLERANCES = {
    "agent": np.logspace(-7, -3, 5),
    "trade": np.logspace(-8, -4, 5),
    "agent_relative": np.logspace(-6, -2, 5),
    "trade_relative": np.logspace(-7, -3, 5),
}
USUAL = {"trade": [1e-6]}


def market(seed, size, preferences=False):
    case = pg.generate({"consumer": size - size // 2, "producer": size // 2}, seed=seed)
    if not preferences:
        return case
    pairs = [(a, b) for a in case.agents.agent for b in case.agents.agent if a != b]
    fees = np.random.default_rng(seed).uniform(0, 10, len(pairs))
    partners = pd.DataFrame(pairs, columns=["agent", "partner"]).assign(fee_per_mwh=fees)
    return pg.make_case(agents=case.agents, assets=case.assets, partners=partners)


def run(seed, size=25, rules=TOLERANCES, rho=RHO, sign_limits=False, preferences=False):
    """Each rule's run, beside what the global rule needs to stay below the same imbalance."""
    case = market(seed, size, preferences)
    best = pg.negotiate(case, progress=False)
    how = {"rho": rho * size, "sign_limits": sign_limits, "max_rounds": 1000, "progress": False}
    try:
        history = pg.negotiate(case, stop="global", tolerance=1e-10, **how).history
    except pg.ConvergenceError as error:
        history = error.history
    reference = pd.DataFrame(
        {
            "messages": history.messages - history.coordination_messages,
            "imbalance_mw": history.imbalance_mw.abs()[::-1].cummax()[::-1],
        }
    )
    rows = []
    for rule, tolerances in rules.items():
        for tolerance in tolerances:
            rows.append({"seed": seed, "agents": size, "rule": rule, "tolerance": tolerance})
            with suppress(pg.ConvergenceError):
                result = pg.negotiate(case, stop=rule, tolerance=tolerance, **how)
                imbalance, messages = (
                    abs(result.summary["imbalance_mw"]),
                    result.summary["messages"],
                )
                needed = reference.messages[reference.imbalance_mw <= imbalance].min()
                # The imbalance is settled at the optimal prices, or a shortage would look cheap.
                settled = (
                    result.total_cost
                    - best.agents.price_per_mwh.median() * result.summary["imbalance_mw"]
                )
                rows[-1] |= {
                    "imbalance_mw": imbalance,
                    "messages": messages,
                    "global_messages": needed,
                    "saving": needed / messages,
                    "cost_gap_percent": 100 * (settled - best.total_cost) / abs(best.total_cost),
                }
    return pd.DataFrame(rows), reference


def medians(runs, by):
    groups = runs.groupby(by, sort=False)
    table = groups[
        ["imbalance_mw", "messages", "global_messages", "saving", "cost_gap_percent"]
    ].median()
    return table.assign(
        imbalance_sd_mw=groups.imbalance_mw.std(),
        ended_percent=100 * groups.messages.count() / groups.size(),
    )


def conditions(seeds, workers):
    """What the saving of the per-trade rule depends on."""
    variants = [
        (rho, limits, fees)
        for limits, fees in ((False, False), (True, False), (True, True))
        for rho in (RHO / 10, RHO, RHO * 10)
    ]
    tasks = [(seed, 25, {"trade": [1e-5]}, *variant) for variant in variants for seed in seeds]
    outcomes = run_all(run, tasks, workers)
    runs = pd.concat(
        rows.assign(rho=25 * task[3], sign_limits=task[4], preferences=task[5])
        for task, (rows, _) in zip(tasks, outcomes, strict=True)
    )
    return medians(runs, ["sign_limits", "preferences", "rho"])


def draw_residuals(folder):
    """Fig. 1, and Fig. 4."""
    case, rounds = market(0, 25), []
    history = pg.negotiate(
        case, rho=RHO * 25, stop="global", tolerance=1e-8, callback=rounds.append
    ).history
    messages = history.messages - history.coordination_messages
    first, second = np.triu_indices(25, 1)
    gaps = np.abs([each.proposals.sum(axis=0) for each in rounds])
    per_agent = np.sqrt(
        [np.bincount(first, gap**2, 25) + np.bincount(second, gap**2, 25) for gap in gaps]
    )
    with figure(folder / "residuals", columns=3, inches=(3.6, 3.2)) as axes:
        axes[0].plot(messages, history.imbalance_mw.abs())
        for ax, values in zip(axes[1:], (per_agent, gaps), strict=True):
            ax.plot(
                messages,
                np.quantile(values, np.linspace(0.05, 0.95, 19), axis=1).T,
                color=COLOURS[0],
                linewidth=0.5,
            )
        for ax, title in zip(
            axes,
            ("Imbalance", "Agents' residuals, 5 % quantiles", "Trades' residuals, 5 % quantiles"),
            strict=True,
        ):
            ax.set(title=title, xlabel="Messages", ylabel="MW", yscale="log", ylim=(1e-11, 10))
            ax.locator_params(axis="x", nbins=4)
    frozen = pg.negotiate(case, rho=RHO * 25, stop="trade", tolerance=1e-5).trades.frozen_in_round
    with figure(folder / "final_rounds") as (ax,):
        ax.hist(frozen, np.arange(frozen.max() + 1) + 0.5)
        ax.set(xlabel="Round in which a trade froze (tolerance 10 W)", ylabel="Directed trades")


def draw_rules(folder, runs, reference):
    """Figs. 2 and 3."""
    with figure(folder / "messages", columns=2, rows=2) as axes:
        for ax, (rule, of_rule) in zip(axes, runs.groupby("rule", sort=False), strict=True):
            band(reference, "messages", "imbalance_mw", label="global rule", quantiles=True, ax=ax)
            ax.scatter(
                of_rule.messages, of_rule.imbalance_mw, s=9, color=COLOURS[1], label=f"{rule} rule"
            )
            ax.set(
                xlabel="Messages",
                ylabel="Imbalance (MW)",
                yscale="log",
                ylim=(1e-9, 10),
                xlim=(0, 1.1 * runs.messages.max()),
            )
            ax.legend()
    with figure(folder / "tolerances", inches=(5.5, 3.8)) as (ax,):
        for rule, of_rule in runs.groupby("rule", sort=False):
            band(of_rule, "tolerance", "imbalance_mw", label=rule, quantiles=True, ax=ax)
        ax.set(
            xlabel="Tolerance (MW, or a share of the agent's size)",
            ylabel="Imbalance (MW)",
            xscale="log",
            yscale="log",
        )
        ax.legend()


def main():
    parser = make_parser(__doc__, "communication", workers=True)
    parser.add_argument("--samples", type=positive, default=30, help="markets of 25 agents")
    parser.add_argument("--paper", action="store_true", help="1,000 markets")
    arguments = parser.parse_args()
    seeds = range(1000 if arguments.paper else arguments.samples)
    few = seeds if arguments.paper else seeds[: max(1, len(seeds) // 6)]
    runs, reference = (
        pd.concat(part)
        for part in zip(*run_all(run, [(seed,) for seed in seeds], arguments.workers), strict=True)
    )
    larger = run_all(
        run,
        [(seed, size, USUAL) for size in (50, 100, 125, 150, 175, 200) for seed in few],
        arguments.workers,
    )
    tables = {
        "rules": medians(runs, "rule"),
        "tolerances": medians(runs, ["rule", "tolerance"]),
        "sizes": medians(pd.concat(rows for rows, _ in larger), "agents"),
        "conditions": conditions(few, arguments.workers),
    }
    files = {name: table.reset_index() for name, table in tables.items()} | {"runs": runs}
    with writing(arguments.out, files) as folder:
        draw_residuals(folder)
        draw_rules(folder, runs, reference)
    for table in tables.values():
        print(table.to_string(float_format="{:.3g}".format), end="\n\n")


if __name__ == "__main__":
    run_study(main)
