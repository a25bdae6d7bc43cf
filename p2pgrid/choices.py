"""The names that users choose among. Kept apart so that `--help` imports nothing heavy."""

LAYOUTS = ("p2p", "pool", "community", "custom")
LOSS_MODELS = ("none", "linear", "piecewise", "quadratic")
GRID_MODELS = ("ptdf", "linear_ac")
POLICIES = ("socialized", "individual", "capacity")
SOLVERS = ("auto", "clarabel", "highs", "ipopt")
FORMS = ("compact", "per_agent", "literal")
