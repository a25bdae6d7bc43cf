"""The names that users choose among. Kept apart so that `--help` imports nothing heavy."""

from typing import Literal, get_args

from p2pgrid import registry

LossModel = Literal["none", "linear", "piecewise", "quadratic"]
FormName = Literal["compact", "per_agent", "literal"]
StoppingRule = Literal["auto", "global", "agent", "agent_relative", "trade", "trade_relative"]

LAYOUTS = ("p2p", "pool", "community", "custom")
LOSS_MODELS = get_args(LossModel)
GRID_MODELS = tuple(registry.GRID_MODELS)
POLICIES = tuple(registry.POLICIES)
CHARGE_RULES = tuple(registry.CHARGE_RULES)
TRADE_RULES = ("direct", "least_squares", "least_distance")
GOALS = ("individual", "market", "autonomy", "min_max_import", "peak_shaving", "geographic")
PAYOFFS = ("tau", "buyer_optimal", "seller_optimal")
BARGAINING = ("projection", "halfway", "overshoot")
SOLVERS = ("auto", *registry.SOLVERS)
FORMS = get_args(FormName)
STOPPING_RULES = get_args(StoppingRule)
AGENT_KINDS = ("consumer", "producer", "house", "flats", "shop", "factory")
# What `read_meters` may put in a gap.
FILLS = ("zero", "linear")
