"""The flagship's nodal prices, and one of its feeders. The README shows this figure."""

import argparse

import p2pgrid as pg
from p2pgrid.io.output import writing
from p2pgrid.plots.style import figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", default="out/prices")
    out, result = parser.parse_args().out, pg.clear("rts96-ieee33")
    with writing(out) as folder, figure(folder / "prices", 2, inches=(5.2, 3.8)) as (left, right):
        result.plot.grid(ax=left).set_title("Transmission grid")
        result.plot.feeder(ax=right)
    print(result)


if __name__ == "__main__":
    main()
