"""From a solver's answer to one that meets the optimality conditions to many digits."""
