"""Describes what a user's program can see of p2pgrid, as data that JSON can hold."""

import contextlib
import inspect
import io
import json
import re
import shlex

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import p2pgrid as pg
from p2pgrid.cli.main import main

# The cases and options whose Pyomo models are pinned.
MODELS = {
    **{
        f"{form}, {layout}": (
            "meshed",
            {
                "form": form,
                "settings": {
                    "market.layout": layout,
                    "market.fee_per_mwh": 1,
                    "market.community_fee_per_mwh": 0.5,
                    "grids.east.max_angle_degree": 5,
                },
            },
        )
        for form in ("compact", "per_agent", "literal")
        for layout in ("p2p", "community")
    },
    "piecewise": ("five_bus", {"losses": "piecewise"}),
    "branch_flow": ("five_bus", {"grid_model": "branch_flow"}),
    "ties": ("ties", {}),
    "over time": ("storage", {"settings": {"time.horizon": 6}}),
    "over time on a grid": ("feeder_over_time", {"settings": {"time.periods": 2}}),
    "collective in one period": ("collective_one_period", {}),
    **{
        goal: ("collective", {"settings": {"collective.goal": goal, "time.periods": 2}})
        for goal in ("market", "peak_shaving", "min_max_import")
    },
}
SECOND_MODELS = {
    **{name: MODELS[name] for name in ("compact, p2p", "literal, community", "over time")},
    "supplier": ("street", {"settings": {"time.periods": 4}}),
    "charge": ("five_bus", {"settings": {"charges.rule": "distance", "charges.rate_per_mwh": 2}}),
    "ac": ("five_bus", {"grid_model": "ac"}),
}


def parameters(function):
    """Each parameter as `name`, `kind` and, where it has one, the `default` as text."""
    described = []
    for parameter in inspect.signature(function).parameters.values():
        described.append({"name": parameter.name, "kind": parameter.kind.name})
        if parameter.default is not parameter.empty:
            described[-1]["default"] = repr(parameter.default)
    return described


class Averaging:
    """A user's algorithm, which keeps the `links` that it is given."""

    def start(self, links, quantity, price):
        self.links = links
        return pg.Terms(np.array([quantity, -quantity]), price, links.price / links.size)

    def update(self, terms, proposals):
        self.terms = terms
        agreed = (proposals[0] - proposals[1]) / 2
        price = terms.price - 0.5 * terms.rho * proposals.sum(axis=0)
        return pg.Terms(np.array([agreed, -agreed]), price, terms.rho)


def public_objects(cases):
    """One of each kind of object that the public functions hand out."""
    case, algorithm, rounds = pg.load(cases / "five_bus"), Averaging(), []
    result, over_time = pg.clear(case), pg.clear(cases / "feeder_over_time")
    collective = pg.clear(cases / "collective")
    negotiated = pg.negotiate(cases / "no_grid", algorithm=algorithm, callback=rounds.append)
    comparison = pg.compare(case, policies=("socialized",), shares=())
    grid_settings = dict(case.settings.grids)["dso"]
    tie = {"from_grid": "a", "from_bus": 1, "to_grid": "b", "to_bus": 1}
    return {
        "Case": case,
        "settings": case.settings,
        "settings.market": case.settings.market,
        "settings.losses": case.settings.losses,
        "settings.grids": grid_settings,
        "settings.grids.connect": grid_settings.connect[0],
        "settings.ties": case.settings.changed({"ties": [tie]}).ties[0],
        "settings.time": over_time.case.settings.time,
        "settings.collective": collective.case.settings.collective,
        "Result": result,
        "Result over time": over_time,
        "Result of a collective": collective,
        "Result of a collective in one period": pg.clear(cases / "collective_one_period"),
        "Result of a negotiation": negotiated,
        "Result.plot": result.plot,
        "Comparison": comparison,
        "Comparison.plot": comparison.plot,
        "Matching": pg.match("three-by-three"),
        "AcCheck": result.check_ac(),
        "AcCheck over time": over_time.check_ac(period=over_time.periods.period[1]),
        "Verification": result.verify(),
        "Check": result.verify().checks[0],
        "Round": rounds[0],
        "Terms": algorithm.terms,
        "links": algorithm.links,
        "InputError": pg.InputError("one fault", "another"),
        "ConvergenceError": pg.ConvergenceError("no agreement"),
        "VerificationError": pg.VerificationError("a check fails"),
    }


def second_public_objects(cases):
    """The same, and the kinds that the second release added."""
    street = pg.clear(cases / "street", settings={"charges.rate_per_mwh": 4})
    charges = pg.compare_charges(cases / "five_bus", rules=["flat"], rates=[0])
    return public_objects(cases) | {
        "Case with a supplier": street.case,
        "settings.supplier": street.case.settings.supplier,
        "settings.charges": street.case.settings.charges,
        "Result with a supplier": street,
        "ChargeComparison": charges,
        "ChargeComparison.plot": charges.plot,
    }


def imported(path):
    """What `from MODULE import NAME` gives, for the path `MODULE.NAME`."""
    module, _, name = path.rpartition(".")
    return getattr(__import__(module, fromlist=[name]), name)


def member(value):
    """A method's parameters, a table's columns or a mapping's keys."""
    if inspect.ismethod(value):
        return {"parameters": parameters(value)}
    if isinstance(value, pd.DataFrame):
        return {"columns": list(value)}
    if isinstance(value, dict):
        return {"keys": list(value)}
    return {}


def components(model):
    """Each component's path without its indices, as in `period.agent.power`, and its type."""
    kinds = (pyo.Block, pyo.Var, pyo.Constraint, pyo.Expression, pyo.Objective, pyo.Suffix)
    return {
        re.sub(r"\[[^\]]*\]", "", component.name): component.ctype.__name__
        for component in model.component_objects(kinds)
    }


def run_command(line, out=""):
    """The exit code, and what the command printed."""
    arguments = [str(out) if word == "OUT" else word for word in shlex.split(line)]
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        try:
            code = main(arguments)
        except SystemExit as stop:
            code = stop.code
    return code, printed.getvalue()


def flags(command):
    """Each flag in a command's help, with whether it takes a value, and any choices."""
    code, printed = run_command(f"{command} --help")
    assert code == 0, printed
    described = {}
    for entry in re.findall(r"^  (-\S+(?: \S+)*)", printed, re.MULTILINE):
        for flag, value in re.findall(r"(?:^|, )(--?[\w-]+)(?: (\S+))?", entry):
            choices = value.strip("{}").split(",") if value.startswith("{") else []
            described[flag] = {"takes_value": bool(value), "choices": choices}
    return described


def files(folder):
    """Each file that a user sees, with a table's columns or a summary's keys."""
    described = {}
    for path in sorted(folder.glob("[!.]*")):
        described[path.name] = {}
        if path.suffix == ".csv":
            described[path.name] = {"columns": list(pd.read_csv(path, nrows=0))}
        elif path.suffix == ".parquet" and not path.name.startswith("hidden_"):
            described[path.name] = {"columns": list(pd.read_parquet(path))}
        elif path.name == "summary.json":
            described[path.name] = {"keys": list(json.loads(path.read_text(encoding="utf-8")))}
        elif path.suffix == ".xlsx":
            described[path.name] = {"keys": list(pd.read_excel(path, sheet_name=None, nrows=0))}
    return described
