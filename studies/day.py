"""Loss allocation hour by hour, on the flagship case with storage and a synthetic load curve."""

from itertools import product

from common import figure, make_parser, run_study, with_levels, writing

import p2pgrid as pg
from p2pgrid.examples import flagship_day

LEVELS = ("transmission", "distribution")


def draw_comparison(plot, folder):
    """The figures of `p2pgrid compare`: a column for each level, and a row for each variant."""
    for name, draw, variants in (
        ("payment_changes", plot.policies, [{"percent": False}, {"percent": True}]),
        ("cost_against_distance", plot.cost_against_distance, [{}]),
        ("loss_against_distance", plot.losses_against_distance, [{}]),
        ("cost_against_volume", plot.cost_against_volume, [{"percent": True}, {"percent": False}]),
    ):
        with figure(folder / name, len(LEVELS), len(variants)) as axes:
            for ax, (options, level) in zip(axes, product(variants, LEVELS), strict=True):
                draw(level=level, ax=ax, **options)


def main():
    out = make_parser(__doc__, "day").parse_args().out
    comparison = pg.compare(flagship_day(), shares=())
    rows = with_levels(comparison.policies, comparison.lossless)
    hourly = rows.groupby(["level", "policy", "period"]).borne_loss_mw.sum()
    with writing(out, {"hourly": hourly.reset_index()}) as folder:
        comparison.save(folder)
        draw_comparison(comparison.plot, folder)
        with figure(folder / "hourly", columns=2) as axes:
            for ax, level in zip(axes, LEVELS, strict=True):
                for policy, style in zip(comparison.results, ("-", "--", "-.", ":"), strict=True):
                    ax.plot(hourly[level, policy], style, label=policy)
                ax.set(
                    title=f"{level.capitalize()} agents",
                    xlabel="Hour",
                    ylabel="Borne losses (MW)",
                    ylim=(0, None),
                )
            axes[0].legend()
    print(comparison)


if __name__ == "__main__":
    run_study(main)
