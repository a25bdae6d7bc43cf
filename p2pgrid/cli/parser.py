"""The command line's arguments. Imports nothing heavy, so that `--help` is instant."""

from __future__ import annotations

import argparse
import tomllib
from typing import Any

from p2pgrid.choices import (
    AGENT_KINDS,
    BARGAINING,
    FORMS,
    GRID_MODELS,
    LOSS_MODELS,
    PAYOFFS,
    POLICIES,
    SOLVERS,
    STOPPING_RULES,
)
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
    clear.add_argument(
        "--method",
        choices=("central", "admm"),
        default="central",
        help="solve at once, or negotiate",
    )
    clear.add_argument(
        "--form", choices=FORMS, help="how problem (5) is written (default: compact)"
    )

    clear.add_argument(
        "--trades",
        action=argparse.BooleanOptionalAction,
        help="write trades.csv (default: unless very long)",
    )
    clear.add_argument(
        "--figures",
        action=argparse.BooleanOptionalAction,
        help="in report.html (default: unless very large)",
    )
    clear.add_argument("--excel", action="store_true", help="also write results.xlsx")
    clear.add_argument(
        "--check-ac", action="store_true", help="check the dispatch by an AC power flow"
    )
    _add_negotiation(clear)
    _add_workers(clear, "for independent horizons, or for ADMM's operators")

    _add_case(command("check", "validate and describe a case, without solving it"))

    compare = command("compare", "compare the loss policies, with tables and figures")
    _add_case(compare)
    _add_solving(compare)

    sweep = command("sweep", "clear a case for every combination of some settings")
    _add_case(sweep)
    sweep.add_argument(
        "--vary",
        action="extend",
        nargs="+",
        default=[],
        type=_values,
        metavar="KEY=A,B,C",
        help="a key of case.toml; or policy, losses, method, sparsity, rho and so on",
    )
    sweep.add_argument("--seeds", type=int, metavar="N", help="repeat with seeds 0 to N-1")
    sweep.add_argument("--method", choices=("central", "admm"), help="(default: central)")
    sweep.add_argument("--policy", choices=POLICIES, help="the loss policy of every grid")
    _add_solving(sweep)
    _add_workers(sweep, "for the runs")

    match = command("match", "match buyers with sellers, in fair and stable contracts")
    match.add_argument(
        "folder", metavar="FOLDER", help="with buyers.csv and sellers.csv, or three-by-three"
    )
    match.add_argument("--out", metavar="DIR", help="where to write the results")
    match.add_argument("--payoff", choices=PAYOFFS, default="tau", help="(default: tau)")
    match.add_argument(
        "--operator", choices=BARGAINING, default="projection", help="of the negotiation"
    )
    match.add_argument("--seed", type=int, default=0, help="for the negotiation's weights")
    match.add_argument(
        "--set", dest="settings", **_PAIRS, metavar="KEY=VALUE", help="a key of match.toml"
    )

    app = command("app", "design, run and compare markets in a browser")
    app.add_argument("--port", type=int, default=8050, metavar="N", help="(default: 8050)")
    app.add_argument("--host", default="127.0.0.1", help="(default: this machine only)")

    new = command("new", "write an editable case folder")
    new.add_argument("folder", metavar="DIR")
    new.add_argument(
        "--from", dest="source", metavar="CASE", help="the case to copy (default: five-bus)"
    )
    new.add_argument(
        "--feeders", type=int, metavar="N", help="the number of feeders of rts96-ieee33"
    )

    generate = command("generate", "write synthetic markets without a grid")
    generate.add_argument("folder", metavar="DIR")
    generate.add_argument("--agents", type=int, metavar="N", help="in all (default: 50)")
    generate.add_argument(
        "--count",
        dest="counts",
        **_PAIRS,
        metavar="KIND=N[,M]",
        help=f"instead, N or N to M of each of {', '.join(AGENT_KINDS)}",
    )
    generate.add_argument(
        "--range",
        dest="ranges",
        **_PAIRS,
        metavar="KEY=LOW,HIGH",
        help="such as producer.power_kw=50,80",
    )
    generate.add_argument("--communities", type=int, default=0, metavar="N")
    generate.add_argument(
        "--sparsity", type=float, metavar="SHARE", help="of partnerships to remove at random"
    )
    generate.add_argument("--seed", type=int, default=0)
    generate.add_argument(
        "--cases",
        type=int,
        metavar="N",
        help="write N cases into subfolders, with seeds counting up",
    )
    _add_settings(generate)
    return parser


def _add_negotiation(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("with --method admm").add_argument
    add("--rho", type=float, help="a fixed penalty per MW² and hour: the papers' plain algorithm")
    add("--stop", choices=STOPPING_RULES, help="the stopping rule (default: auto)")
    add("--tolerance", type=float, help="in MW; a share for auto and the relative rules")
    add("--dual-tolerance", type=float, help="(default: the tolerance)")
    add("--max-rounds", type=int, metavar="N", help="(default: 5000)")
    add("--message-loss", type=float, metavar="P", help="the chance that a message is lost")
    add("--max-delay", type=int, metavar="N", help="the most rounds by which a message is late")
    add("--seed", type=int, help="for lost and late messages")


def _add_workers(parser: argparse.ArgumentParser, purpose: str) -> None:
    add = parser.add_argument_group(f"Dask, {purpose}").add_mutually_exclusive_group().add_argument
    add("--workers", type=int, metavar="N", help="start so many processes")
    add("--scheduler", dest="workers", metavar="ADDRESS", help="use a running scheduler")


def _add_case(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "case",
        metavar="CASE",
        help=(
            "a case folder, a grid or P2PApp file, pandapower:NAME, or one of "
            f"{', '.join(bundled_cases())}"
        ),
    )
    parser.add_argument("--losses", choices=LOSS_MODELS, help="the loss model")
    parser.add_argument(
        "--grid-model", choices=GRID_MODELS, help="the model of the feeders, or of the only grid"
    )
    _add_settings(parser)


def _add_settings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--set",
        dest="settings",
        **_PAIRS,
        metavar="KEY=VALUE",
        help="a key of case.toml, such as market.fee_per_mwh=2 or 'grids.*.socialized_share=0.5'",
    )


def _add_solving(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="DIR", help="where to write the results")
    parser.add_argument("--solver", choices=SOLVERS, help="(default: auto)")
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="for the solver")
    parser.add_argument("--max-iterations", type=int, metavar="N", help="for the solver")


def _assignment(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise argparse.ArgumentTypeError(f"'{text}' is not KEY=VALUE, such as market.fee_per_mwh=2")
    return key.strip(), setting_value(value)


def _values(text: str) -> tuple[str, list[Any]]:
    key, equals, values = text.partition("=")
    if not equals or not key.strip() or not all(value.strip() for value in values.split(",")):
        raise argparse.ArgumentTypeError(
            f"'{text}' is not KEY=A,B,C, such as market.fee_per_mwh=0,1,2"
        )
    return key.strip(), [setting_value(value) for value in values.split(",")]


def setting_value(text: str) -> Any:
    """A value as TOML reads it; a bare word is text."""
    text = text.strip()
    try:
        return tomllib.loads(f"value = {text.lower() if text in ('True', 'False') else text}")[
            "value"
        ]
    except tomllib.TOMLDecodeError:
        return text


_PAIRS: dict[str, Any] = {"action": "append", "default": [], "type": _assignment}
