"""The command line's arguments. Imports nothing heavy, so that `--help` is instant."""

from __future__ import annotations

import argparse
import tomllib
from itertools import accumulate
from typing import Any

from p2pgrid import choices
from p2pgrid.io.bundled import bundled_cases
from p2pgrid.version import __version__

METHODS = ("central", "admm")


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

    for name, add_arguments, purpose in (
        ("clear", _add_clear, "find a market's equilibrium, and verify it"),
        ("check", _add_case, "validate and describe a case, without solving it"),
        ("compare", _add_compare, "compare the loss policies, or network charges"),
        ("sweep", _add_sweep, "clear a case for every combination of some settings"),
        ("match", _add_match, "match buyers with sellers, in fair and stable contracts"),
        ("app", _add_app, "design, run and compare markets in a browser"),
        ("new", _add_new, "write an editable case folder"),
        ("generate", _add_generate, "write synthetic markets without a grid"),
    ):
        sentence = f"{purpose.capitalize()}."
        command = commands.add_parser(name, help=purpose, description=sentence, allow_abbrev=False)
        add_arguments(command)
    return parser


def _add_clear(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    on_off = argparse.BooleanOptionalAction
    _add_case(parser)
    add("--policy", choices=choices.POLICIES, help="the loss policy of every grid")
    _add_solving(parser)
    add("--method", choices=METHODS, default="central", help="solve at once, or negotiate")
    add("--form", choices=choices.FORMS, help="how problem (5) is written (default: compact)")
    add("--trades", action=on_off, help="write trades.csv (default: unless very long)")
    add(
        "--figures", action=on_off, help="in report.html, and map.html (default: unless very large)"
    )
    add("--parquet", action="store_true", help="write the tables as Parquet, as the run goes")
    add("--excel", action="store_true", help="also write results.xlsx")
    add("--check-ac", action="store_true", help="check each period by an AC power flow")
    _add_negotiation(parser)
    _add_workers(parser, "for the horizons, or for ADMM's operators")


def _add_compare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_case(parser)
    _add_solving(parser)
    add("--charges", action="store_true", help="compare network charges, and not loss policies")
    add("--rates", nargs="+", type=float, metavar="RATE", help="with --charges: those to try")
    add("--recover", type=float, metavar="COST", help="with --charges: find the rate that earns it")


def _add_sweep(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_case(parser)
    add(
        "--vary",
        action="extend",
        nargs="+",
        default=[],
        type=_values,
        metavar="KEY=A,B,C",
        help="a key of case.toml; or policy, losses, method, sparsity, rho and so on",
    )
    add("--seeds", type=int, metavar="N", help="repeat with seeds 0 to N-1")
    add("--method", choices=METHODS, help="(default: central)")
    add("--policy", choices=choices.POLICIES, help="the loss policy of every grid")
    _add_solving(parser)
    _add_workers(parser, "for the runs")


def _add_match(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="FOLDER", help="with buyers.csv and sellers.csv, or three-by-three")
    add("--out", metavar="DIR", help="where to write the results")
    add("--payoff", choices=choices.PAYOFFS, default="tau", help="(default: tau)")
    add("--operator", choices=choices.BARGAINING, default="projection", help="of the negotiation")
    add("--seed", type=int, default=0, help="for the negotiation's weights")
    add("--set", dest="settings", **_PAIRS, metavar="KEY=VALUE", help="a key of match.toml")


def _add_app(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--port", type=int, default=8050, metavar="N", help="(default: 8050)")
    parser.add_argument("--host", default="127.0.0.1", help="(default: this machine only)")


def _add_new(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="DIR")
    add("--from", dest="source", metavar="CASE", help="the case to copy (default: five-bus)")
    add("--feeders", type=int, metavar="N", help="the number of feeders of rts96-ieee33")
    meters_help = "make an agent of each meter in these files; --from then names a grid, if any"
    add("--meters", nargs="+", metavar="FILE", help=meters_help)
    _add_meter_options(parser)


def _add_meter_options(parser: argparse.ArgumentParser) -> None:
    about = "Each is taken from the files if it is left out. FILE=VALUE holds for one file."
    add = parser.add_argument_group("with --meters", about).add_argument
    by_file: dict[str, Any] = {"action": "append", "type": _for_name}
    by_name: dict[str, Any] = {"action": "extend", "nargs": "+", "type": _for_name}
    roles = "what a column is: import, export, ignore, meter, register or time"
    add("--buses", nargs="+", type=int, metavar="BUS", help="one for each meter, in their order")
    add("--unit", **by_file, help="kWh, Wh, MWh, kW, W or MW")
    add("--stamps", **by_file, help="start or end: what a row's time marks")
    add("--timezone", **by_file, metavar="ZONE", help="such as Europe/Vienna")
    add("--cumulative", action=argparse.BooleanOptionalAction, help="running registers")
    add("--hours", type=float, help="the length of a period (default: the longest step)")
    add("--fill", choices=choices.FILLS, help="what a gap gets (default: it is an error)")
    add("--start", metavar="TIME", help="of the first period")
    add("--end", metavar="TIME", help="of the last period")
    add("--date-order", **by_file, metavar="ORDER", help="day_first or month_first")
    add("--sheet", **by_file, help="of a workbook, or * for all")
    add("--columns", **by_name, metavar="TITLE=ROLE", help=roles)
    add("--names", **by_name, metavar="METER=NAME", help="rename meters, or join their parts")


def _add_generate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    counts_help = f"instead, N or N to M of each of {', '.join(choices.AGENT_KINDS)}"
    ranges_help = "such as producer.power_kw=50,80"
    cases_help = "write N cases into subfolders, with seeds counting up"
    add("folder", metavar="DIR")
    add("--agents", type=int, metavar="N", help="in all (default: 50)")
    add("--count", dest="counts", **_PAIRS, metavar="KIND=N[,M]", help=counts_help)
    add("--range", dest="ranges", **_PAIRS, metavar="KEY=LOW,HIGH", help=ranges_help)
    add("--communities", type=int, default=0, metavar="N")
    add("--sparsity", type=float, metavar="SHARE", help="of partnerships to remove at random")
    add("--seed", type=int, default=0)
    add("--cases", type=int, metavar="N", help=cases_help)
    _add_settings(parser)


def _add_negotiation(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("with --method admm").add_argument
    add("--rho", type=float, help="a fixed penalty per MW² and hour: the papers' plain algorithm")
    add("--stop", choices=choices.STOPPING_RULES, help="the stopping rule (default: auto)")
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
    add = parser.add_argument
    sources = "a case folder, a grid or P2PApp file, pandapower:NAME, simbench:CODE, or one of "
    add("case", metavar="CASE", help=sources + ", ".join(bundled_cases()))
    add("--losses", choices=choices.LOSS_MODELS, help="the loss model")
    add(
        "--grid-model",
        choices=choices.GRID_MODELS,
        help="the model of the feeders, or of the only grid; ac, exact AC power flow, is for every "
        "grid and needs the extra ipopt",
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
    parser.add_argument("--solver", choices=choices.SOLVERS, help="(default: auto)")
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="for a whole clearing")
    parser.add_argument("--max-iterations", type=int, metavar="N", help="for the solver")
    parser.add_argument("--verbose", action="store_true", help="log each step of the solve")


def _assignment(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise argparse.ArgumentTypeError(f"'{text}' is not KEY=VALUE, such as market.fee_per_mwh=2")
    return key.strip(), setting_value(value)


def _for_name(text: str) -> tuple[str, str]:
    """NAME=VALUE, or a value alone, whose name is then empty."""
    name, _, value = text.rpartition("=")
    return name.strip(), value.strip()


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
    toml = text.lower() if text in ("True", "False") else text
    # No setting nests so deeply, and reading or copying such a value would exhaust the stack.
    if max(accumulate((c in "[{") - (c in "]}") for c in text), default=0) > MOST_NESTING:
        raise argparse.ArgumentTypeError("the value nests brackets too deeply. Remove some")
    try:
        return tomllib.loads(f"value = {toml}")["value"]
    except (ValueError, RecursionError):
        return text


MOST_NESTING = 20
# The options of a flag that takes KEY=VALUE and may be repeated.
_PAIRS: dict[str, Any] = {"action": "append", "default": [], "type": _assignment}
