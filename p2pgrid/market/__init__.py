"""The market as a Pyomo model. `problem.py` lists its constraints in order."""
