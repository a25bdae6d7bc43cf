"""The names that users choose among. Kept apart so that `--help` imports nothing heavy."""

LAYOUTS = ("p2p", "pool", "community", "custom")
LOSS_MODELS = ("none", "linear", "piecewise", "quadratic")
GRID_MODELS = ("ptdf", "linear_ac", "branch_flow")
POLICIES = ("socialized", "individual", "capacity", "volume")
TRADE_RULES = ("least_squares", "least_distance")
GOALS = ("individual", "market", "autonomy", "min_max_import", "peak_shaving", "geographic")
PAYOFFS = ("tau", "buyer_optimal", "seller_optimal")
BARGAINING = ("projection", "halfway", "overshoot")
SOLVERS = ("auto", "clarabel", "highs", "ipopt")
FORMS = ("compact", "per_agent", "literal")
STOPPING_RULES = ("auto", "global", "agent", "agent_relative", "trade", "trade_relative")
AGENT_KINDS = ("consumer", "producer", "house", "flats", "shop", "factory")
