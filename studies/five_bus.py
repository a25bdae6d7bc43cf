"""The five-bus example: what each policy does to four agents' payments (the paper's Fig. 3)."""

from common import figure, make_parser, run_study, writing

import p2pgrid as pg


def main() -> None:
    out = make_parser(__doc__, "five_bus").parse_args().out
    comparison = pg.compare("five-bus", shares=())
    with (
        writing(out, {"policies": comparison.policies}) as folder,
        figure(folder / "payment_changes", columns=2) as (left, right),
    ):
        comparison.plot.policies(ax=left)
        comparison.plot.policies(percent=True, ax=right)
    print(comparison)


if __name__ == "__main__":
    run_study(main)
