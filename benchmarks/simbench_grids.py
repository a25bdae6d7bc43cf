"""A day of each SimBench low- and medium-voltage grid beside pandapower."""

import sys

import numpy as np
from common import print_table, target

import p2pgrid as pg
from p2pgrid.io.datasets.simbench import simbench_net
from p2pgrid.io.grids.net import quiet_pandapower

GRIDS = (
    *(f"LV-{name}" for name in ("rural1", "rural2", "rural3", "semiurb4", "semiurb5", "urban6")),
    *(f"MV-{name}" for name in ("rural", "semiurb", "urban", "comm")),
)
CODES = [f"1-{grid}--{n}-{kind}" for n in "201" for kind in ("sw", "no_sw") for grid in GRIDS]
YEAR = "1-LV-semiurb4--2-sw"
TARIFF = {"supplier.import_price_per_mwh": 300, "supplier.export_price_per_mwh": 80}
PERIODS = 96
# How far the linear model may be from AC: in voltage, and in power as a share of the day's peak.
VOLTAGE_PU, POWER_SHARE = 0.01, 0.02


class Original:
    """A net with its absolute profiles, as the package simbench works them out."""

    def __init__(self, code):
        from simbench import get_absolute_profiles_from_relative_profiles as absolute

        self.net = net = simbench_net(code)
        self.p, self.q = absolute(net, "load", "p_mw"), absolute(net, "load", "q_mvar")
        self.available = absolute(net, "sgen", "p_mw", net.profiles["renewables"])
        self.net_load = (self.p.sum(axis=1) - self.available.sum(axis=1)).to_numpy()

    def power_flow(self, row, generation, discharge):
        import pandapower

        net = self.net
        net.load["p_mw"], net.load["q_mvar"] = self.p.loc[row], self.q.loc[row]
        net.sgen["p_mw"], net.storage["p_mw"] = generation, -discharge
        with quiet_pandapower():
            pandapower.runpp(net, numba=False)
        return net


def excess(net):
    """The highest loading in per cent, and the most by which a voltage is outside its band."""
    loading = max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max())
    vm = net.res_bus.vm_pu
    return loading, max((vm - net.bus.max_vm_pu).max(), (net.bus.min_vm_pu - vm).max(), 0)


def day(code):
    """Switched grids get the day of the year's peak export; the others that of its peak load."""
    original, case = Original(code), pg.load(f"simbench:{code}", TARIFF)
    peak = original.net_load.argmin() if code.endswith("-sw") else original.net_load.argmax()
    times = case.profiles.index
    first = times.get_loc(times[peak].normalize())
    window = {"time.start": times[first].isoformat(), "time.periods": PERIODS}
    row = {"code": code, "day": f"{times[first]:%m-%d}"}
    try:
        result = pg.clear(case, settings=window, progress=False)
    except pg.InfeasibleError as error:
        return row | refusal(original, first, error)
    except pg.ClearingError as error:
        return row | {"outcome": "failed", "reason": str(error)}
    errors = [beside_ac(original, result, times[k], k) for k in (first + 8, peak, first + 76)]
    voltage, power, loading, outside = np.max(errors, axis=0)
    power /= np.abs(original.net_load[first : first + PERIODS]).max()
    is_close = voltage < VOLTAGE_PU and power < POWER_SHARE
    return row | {
        "outcome": "cleared" if is_close else "far from AC",
        "seconds": f"{result.seconds:.1f}",
        "voltage": f"{voltage:.4f}",
        "power": f"{100 * power:.2f}",
        "loading": f"{loading:.1f}",
        "outside": f"{outside:.4f}",
    }


def beside_ac(original, result, period, row):
    """The errors in voltage and in imports, and then what `excess` gives."""
    net = original.net
    power = result.assets[result.assets.period == period].set_index("asset").p_mw
    original.power_flow(row, power[net.sgen.name].to_numpy(), power[net.storage.name].to_numpy())
    vm = result.buses[result.buses.period == period].set_index("bus").vm_pu
    agents = result.agents[result.agents.period == period]
    imported = agents.import_mw.sum() - agents.export_mw.sum()
    errors = (vm - net.res_bus.vm_pu).abs().max(), abs(imported - net.res_ext_grid.p_mw.sum())
    return *errors, *excess(net)


def refusal(original, first, error):
    """It is right if AC breaks a limit with all generation, with none, and with all batteries."""
    net = original.net
    for row in range(first, first + PERIODS):
        available, idle = original.available.loc[row].to_numpy(), np.zeros(len(net.storage))
        extremes = (available, idle), (0 * available, idle), (available, net.storage.sn_mva)
        broken = (excess(original.power_flow(row, *dispatch)) for dispatch in extremes)
        if all(loading > 100 or outside > 0 for loading, outside in broken):
            return {"outcome": "rightly infeasible", "reason": str(error)}
    return {"outcome": "infeasible, unconfirmed", "reason": str(error)}


def days(codes=CODES):
    rows = []
    for code in codes:
        rows.append(day(code))
        print(*rows[-1].values(), file=sys.stderr, flush=True)
    titles = {
        "code": "Grid",
        "day": "Day",
        "outcome": "Outcome",
        "seconds": "Seconds",
        "voltage": "Voltage error, pu",
        "power": "Import error, % of peak",
        "loading": "AC loading, %",
        "outside": "Outside the band, pu",
        "reason": "Reason",
    }
    print_table(list(titles.values()), ([row.get(key, "") for key in titles] for row in rows))
    is_right = all(row["outcome"] in ("cleared", "rightly infeasible") for row in rows)
    return target("each day clears as runpp confirms, or is rightly infeasible", is_right)


def run():
    return [days()]
