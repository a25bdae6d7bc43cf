"""From a Pyomo model to sparse matrices, with its inputs left open for reuse.

`compile.py` walks the model. `expressions.py` reads each expression, `squares.py` rewrites its
quadratic part, and `rows.py` gathers the rows into a `Pattern` (`pattern.py`). Filling in the
inputs (`inputs.py`) gives a `Program`. `places.py` finds named quantities in it, and `stack.py`
joins several programs.
"""
