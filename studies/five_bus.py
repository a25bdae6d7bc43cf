"""The five-bus example: what each policy does to four agents' payments (the paper's Fig. 3)."""

import argparse

import p2pgrid as pg
from p2pgrid.io.output import write_tables, writing
from p2pgrid.plots.style import figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", default="out/five_bus")
    comparison = pg.compare("five-bus", shares=())
    with writing(parser.parse_args().out) as folder:
        write_tables(folder, {"policies": comparison.policies})
        with figure(folder / "payment_changes", columns=2) as (left, right):
            comparison.plot.policies(ax=left)
            comparison.plot.policies(percent=True, ax=right)
    print(comparison)


if __name__ == "__main__":
    main()
