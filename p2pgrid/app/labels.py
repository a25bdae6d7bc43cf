"""What the workbench calls each choice, setting and column."""

from __future__ import annotations

from p2pgrid.report import terms


def _explained(meanings: dict[str, str]) -> dict[str, str]:
    return {name: f"{name}: {meaning}" for name, meaning in meanings.items()}


GRID_MODELS = {
    "ptdf": "active power only",
    "linear_ac": "with voltages, approximately",
    "branch_flow": "exact, for grids without loops",
    "ac": "exact for any grid; needs Ipopt",
}
GOALS = {
    "individual": "nobody shares",
    "market": "the least cost",
    "autonomy": "little import and export",
    "min_max_import": "nobody imports much more than others",
    "peak_shaving": "a low peak of imports",
    "geographic": "trade within one's own community",
}
# By the last parts of a setting's key: each value that it takes, with its name.
CHOICES: dict[str, dict[str, str]] = {
    "market.layout": _explained(
        {
            "p2p": "everyone trades with everyone",
            "pool": "everyone trades with one manager",
            "community": "members trade with their manager",
            "custom": "only the listed links",
        }
    ),
    "market.trade_rule": _explained(
        {
            "direct": "nobody resells",
            "least_squares": "spread over everyone",
            "least_distance": "with the nearest",
        }
    ),
    "losses.model": _explained(
        {
            "quadratic": "with the square of the flow",
            "piecewise": "in straight pieces",
            "linear": "in proportion to the flow",
            "none": "no losses",
        }
    ),
    "grids.model": _explained(GRID_MODELS),
    "grids.distribution_model": _explained(GRID_MODELS),
    "grids.policy": _explained(terms.POLICIES),
    "grids.distribution_policy": _explained(terms.POLICIES),
    "charges.rule": _explained(terms.CHARGE_RULES),
    "collective.goal": _explained(GOALS),
    "collective.norm": _explained({"l1": "the sum", "l2": "root of squares", "linf": "the peak"}),
}
# A key without an entry here is shown in its own words. Units are added from the key's ending.
TITLES = {
    "layout": "Who may trade",
    "fee": "Fee on each side of a peer trade",
    "community_fee": "Fee on each side of a trade with a manager",
    "grid_limits": "Keep to the grids' limits",
    "trade_rule": "Choice among equally good trades",
    "segments": "Pieces of the piecewise model",
    "no_load": "Count transformers' idle losses",
    "policy": "Loss policy",
    "socialized_share": "Share of losses that all bear equally, 0 to 1",
    "rating_percent": "Lines' ratings, % of the file's",
    "min_vm_pu": "Lowest voltage, pu",
    "max_vm_pu": "Highest voltage, pu",
    "max_angle_degree": "Largest voltage angle, degrees",
    "split_below_kv": "Split into grids below these kV",
    "distribution_model": "Model of the parts split off",
    "distribution_policy": "Loss policy of the parts split off",
    "hours": "Hours per period, if the profiles do not say",
    "horizon": "Periods cleared together, or day",
    "periods": "Number of periods to clear",
    "start": "First period",
    "lookahead": "Periods to look beyond each horizon",
    "sharing_key": "Fixed key, as home = share; home = share",
    "goals": "Other goals, as community = goal; community = goal",
    "rate": "Charge on trades",
    "import": "Charge on imports",
    "hvdc": "Direct current",
    "asset": "Name",
    "vehicle": "Name",
    "p_min": "Least output",
    "p_max": "Most output",
    "q_min": "Least reactive output",
    "q_max": "Most reactive output",
    "cost_per_mw2h": "Rise of the cost, per MW²h",
    "cost_fixed": "Fixed cost per hour",
    "ramp": "Fastest change",
    "energy": "Capacity",
    "power": "Charging power",
    "initial": "Energy at the start",
    "min": "Least energy",
    "max_discharge": "Discharging power",
    "drain": "Steady use, such as heat",
    "standing_loss_per_h": "Share lost per hour",
}
# By a key's ending: its unit, its unit for households, and the factor to that.
UNITS = {
    "_per_mwh": ("per MWh", "per kWh", 1e-3),
    "_per_kwh": ("per kWh", "per kWh", 1.0),
    "_per_mw": ("per MW", "per kW", 1e-3),
    "_mw_per_h": ("MW per hour", "kW per hour", 1e3),
    "_mwh": ("MWh", "kWh", 1e3),
    "_mw": ("MW", "kW", 1e3),
    "_mvar": ("Mvar", "kvar", 1e3),
}


def titled(key: str, *, is_household: bool) -> tuple[str, float]:
    """A setting's or a column's title with its unit, and the factor from the key's unit to that."""
    ending = next((ending for ending in UNITS if key.endswith(ending)), "")
    stem = key.removesuffix(ending)
    title = TITLES.get(stem, stem.replace("_", " ").capitalize())
    if not ending:
        return title, 1.0
    unit, of_households, factor = UNITS[ending]
    return (f"{title}, {of_households}", factor) if is_household else (f"{title}, {unit}", 1.0)
