"""The command line's arguments. Imports nothing heavy, so that `--help` is instant."""

from __future__ import annotations

import argparse
import tomllib
from typing import Any

from p2pgrid.choices import FORMS, GRID_MODELS, LOSS_MODELS, POLICIES, SOLVERS
from p2pgrid.io.bundled import bundled_cases
from p2pgrid.version import __version__


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="p2pgrid",
        description="Peer-to-peer electricity markets that respect the grid.",
        epilog=(
            "Exit status: 0 for a verified result, 2 for bad input, 3 for a market that does not "
            "clear."
        ),
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"p2pgrid {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        description = purpose[0].upper() + purpose[1:] + "."
        return commands.add_parser(name, help=purpose, description=description, allow_abbrev=False)

    clear = command("clear", "find a market's equilibrium, and verify it")
    _add_case(clear)
    clear.add_argument("--policy", choices=POLICIES, help="the loss policy of every grid")
    _add_solving(clear)
    clear.add_argument("--method", choices=("central",), default="central", help="how to clear")
    clear.add_argument(
        "--form", choices=FORMS, help="how problem (5) is written (default: compact)"
    )

    compare = command("compare", "compare the loss policies, with tables and figures")
    _add_case(compare)
    _add_solving(compare)

    new = command("new", "write an editable case folder")
    new.add_argument("folder", metavar="DIR")
    new.add_argument(
        "--from", dest="source", metavar="CASE", help="the case to copy (default: five-bus)"
    )
    new.add_argument(
        "--feeders", type=int, metavar="N", help="the number of feeders of rts96-ieee33"
    )
    return parser


def _add_case(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "case",
        metavar="CASE",
        help=f"a case folder, a grid file, pandapower:NAME, or one of {', '.join(bundled_cases())}",
    )
    parser.add_argument("--losses", choices=LOSS_MODELS, help="the loss model")
    parser.add_argument(
        "--grid-model", choices=GRID_MODELS, help="the model of the feeders, or of the only grid"
    )
    parser.add_argument(
        "--set",
        dest="settings",
        action="append",
        default=[],
        type=_assignment,
        metavar="KEY=VALUE",
        help="a key of case.toml, such as market.fee_per_mwh=2 or 'grids.*.socialized_share=0.5'",
    )


def _add_solving(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="DIR", help="where to write the results")
    parser.add_argument("--solver", choices=SOLVERS, default="auto", help="(default: auto)")
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="for the solver")
    parser.add_argument("--max-iterations", type=int, metavar="N", help="for the solver")


def _assignment(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise argparse.ArgumentTypeError(f"'{text}' is not KEY=VALUE, such as market.fee_per_mwh=2")
    return key.strip(), setting_value(value)


def setting_value(text: str) -> Any:
    """A value as TOML reads it; a bare word is text."""
    text = text.strip()
    try:
        return tomllib.loads(f"value = {text.lower() if text in ('True', 'False') else text}")[
            "value"
        ]
    except tomllib.TOMLDecodeError:
        return text
