"""One tool on one case, in a process of its own: python peer.py TOOL FILE OUT."""

import json
import pickle
import sys
import time
from pathlib import Path

from common import peak_megabytes


def ours(path, out, *options):
    import p2pgrid.clearing.clear
    import p2pgrid.cli.commands  # noqa: F401
    from p2pgrid.cli.main import main

    def run():
        main(["clear", path, "--out", out, *options])
        return json.loads(Path(out, "summary.json").read_text())["total_cost"]

    return run


def pypsa(path, out, segments):
    import pypsa

    def run():
        tables, fixed_cost = pickle.loads(Path(path).read_bytes())
        network = pypsa.Network()
        for component, table in tables.items():
            network.add(component, table.index, **table)
        network.optimize(transmission_losses=int(segments), solver_name="highs")
        network.export_to_csv_folder(out)
        return network.objective + fixed_cost

    return run


def pypsa_rolling(path, out, segments):
    import pypsa

    def run():
        tables, series, hours, horizon = pickle.loads(Path(path).read_bytes())
        network = pypsa.Network()
        network.set_snapshots(series["p_set"].index)
        network.snapshot_weightings[:] = hours
        for component, table in tables.items():
            network.add(component, table.index, **table)
        network.loads_t.p_set, network.generators_t.p_max_pu = series["p_set"], series["p_max_pu"]
        network.optimize.optimize_with_rolling_horizon(
            horizon=horizon, transmission_losses=int(segments), solver_name="highs"
        )
        network.export_to_csv_folder(out)
        return hours * (network.generators_t.p @ network.generators.marginal_cost).sum()

    return run


def pandapower(path, out):
    import pandapower

    def run():
        net = pandapower.from_json(path)
        pandapower.rundcopp(net)
        return net.res_cost

    return run


def pypower(path, out):
    from pypower.api import ppoption, runopf

    def run():
        solved = runopf(pickle.loads(Path(path).read_bytes()), ppoption(VERBOSE=0, OUT_ALL=0))
        return solved["f"] if solved["success"] else "nan"

    return run


if __name__ == "__main__":
    tool, path, out, *options = sys.argv[1:]
    others = pypsa, pypsa_rolling, pandapower, pypower
    tools = {"p2pgrid": ours} | {function.__name__: function for function in others}
    run = tools[tool](path, out, *options)
    started = time.perf_counter()
    cost = float(run())
    found = [time.perf_counter() - started, peak_megabytes(), cost]
    Path(f"{out}.json").write_text(json.dumps(found))
