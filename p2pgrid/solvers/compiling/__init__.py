"""From a Pyomo model to sparse matrices, with its inputs left open for reuse."""
