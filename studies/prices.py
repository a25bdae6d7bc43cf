"""The flagship's nodal prices, and one of its feeders. The README shows this figure."""

from common import figure, make_parser, run_study, writing

import p2pgrid as pg


def main() -> None:
    out = make_parser(__doc__, "prices").parse_args().out
    result = pg.clear("rts96-ieee33")
    with writing(out, {}) as folder, figure(folder / "prices", 2, inches=(5.2, 3.8)) as axes:
        result.plot.grid(ax=axes[0]).set_title("Transmission grid")
        result.plot.feeder(ax=axes[1])
    print(result)


if __name__ == "__main__":
    run_study(main)
