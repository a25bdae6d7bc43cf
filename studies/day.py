"""Loss allocation hour by hour, on the flagship case with storage and a synthetic load curve."""

import argparse

import p2pgrid as pg
from p2pgrid.examples.flagship import flagship_day
from p2pgrid.experiments.trends import with_levels
from p2pgrid.io.output import write_tables, writing
from p2pgrid.plots.policies import save_figures
from p2pgrid.plots.style import figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", default="out/day")
    out = parser.parse_args().out
    comparison = pg.compare(flagship_day(), shares=())
    rows = with_levels(comparison.policies, comparison.case)
    hourly = rows.groupby(["level", "policy", "period"]).allocated_loss_mw.sum()
    with writing(out) as folder:
        comparison._write(folder)
        write_tables(folder, {"hourly": hourly.reset_index(), "totals": comparison.totals})
        save_figures(comparison, folder)
        with figure(folder / "hourly", columns=2) as axes:
            for ax, level in zip(axes, ("transmission", "distribution"), strict=True):
                for policy, style in zip(comparison.results, ("-", "--", "-.", ":"), strict=True):
                    ax.plot(hourly[level, policy], style, label=policy)
                ax.set(
                    title=f"{level.capitalize()} agents",
                    xlabel="Hour",
                    ylabel="Allocated losses (MW)",
                    ylim=(0, None),
                )
            axes[0].legend()
    print(comparison)


if __name__ == "__main__":
    main()
