"""Computes every reference answer again, and prints how far it is from the committed one."""

import itertools
import json
import shutil
import tempfile
from pathlib import Path

import oracle
import oracle_ac
import pandas as pd

HERE = Path(__file__).parent
DISTANCE_RATE_PER_MWH = 2


def under_distance_charge(folder):
    """The oracle knows no charges. But a charge moves the dispatch as a fee does, so each side of
    a trade pays half of it as a fee. It is a transfer, and so no part of the total cost."""
    _, _, grids = oracle.solve(folder)
    agents = pd.read_csv(folder / "agents.csv", index_col="agent")
    partners = []
    for agent, partner in itertools.permutations(agents.index, 2):
        distance = sum(
            abs(oracle.factor(grid, agents, agent) - oracle.factor(grid, agents, partner)).sum()
            for grid in grids.values()
        )
        fee = DISTANCE_RATE_PER_MWH * distance / 2
        partners.append({"agent": agent, "partner": partner, "fee_per_mwh": fee})

    with tempfile.TemporaryDirectory() as scratch:
        copy = shutil.copytree(folder, Path(scratch, "case"))
        pd.DataFrame(partners).to_csv(copy / "partners.csv", index=False)
        settings = copy / "case.toml"
        settings.write_text(settings.read_text().replace('layout = "p2p"', 'layout = "custom"'))
        summary, table, _ = oracle.solve(copy)
    summary["charges"] = summary.pop("fees")
    summary["total_cost"] -= summary["charges"]
    return summary, table


# By the name of an answer's folder, what computes it from the case folder above.
SOLVERS = {
    "expected": oracle.solve,
    "expected_ac": oracle_ac.solve,
    "expected_distance_charge": under_distance_charge,
}


def main():
    for answer in sorted(HERE.glob("*/expected*")):
        summary, table, *_ = SOLVERS[answer.name](answer.parent)
        print(answer.relative_to(HERE))
        for key, committed in json.loads((answer / "summary.json").read_text()).items():
            print(f"  {key:<18} {abs(summary[key] - committed):.1e}")
        agents = pd.read_csv(answer / "agents.csv", index_col="agent")
        for column in agents:
            difference = (table[column] - agents[column]).abs().max(skipna=False)
            print(f"  {column:<18} {difference:.1e}")


if __name__ == "__main__":
    main()
