"""ADMM with default settings, from a loaded case to verified tables."""

from common import print_table, target, timed

import p2pgrid as pg


def negotiate(case):
    seconds, result = timed(lambda: pg.negotiate(case, progress=False), 1)
    central = pg.clear(case).total_cost
    return (
        seconds,
        len(result.history),
        result.summary["largest_residual_mw"],
        abs(result.total_cost / central - 1),
    )


def street(step):
    """The village's first 20 homes on a sunny day, each with a battery in place of other stores."""
    village = pg.load("village")
    homes = village.agents[:20]
    day = village.profiles.loc["2025-04-09 00:00":"2025-04-10 00:00"].resample(step).interpolate()
    batteries = {"asset": homes.agent + "_battery", "agent": homes.agent}
    batteries |= {
        "energy_kwh": 10,
        "power_kw": 5,
        "charge_efficiency": 0.95,
        "discharge_efficiency": 0.95,
    }
    return pg.edit_case(
        village,
        agents=homes,
        assets=village.assets[village.assets.agent.isin(homes.agent)],
        storage=batteries,
        vehicles=village.vehicles[:0],
        profiles=day[:-1],
    )


def run():
    pg.negotiate("five-bus")  # imports
    flagship = pg.load("rts96-ieee33")
    cases = {
        "200 agents, no grid": pg.generate(200),
        "1,000 agents, no grid": pg.generate(1000),
        "flagship": flagship,
        "flagship, `individual`": flagship.with_settings(policy="individual"),
        "a day of 20 homes with batteries, by the hour": street("h"),
        "the same by the quarter of an hour": street("15min"),
    }
    found = {name: negotiate(case) for name, case in cases.items()}
    print_table(
        ["Case", "Seconds", "Rounds", "Largest residual, MW", "Cost gap"],
        (
            [name, f"{s:.2f}", rounds, f"{residual:.0e}", f"{gap:.0e}"]
            for name, (s, rounds, residual, gap) in found.items()
        ),
    )
    small, large, (seconds, rounds, residual, gap), _, in_hours, in_quarter_hours = found.values()
    return [
        target("200 agents in under 1 s", small[0] < 1),
        target("a day of 20 homes in under 30 s", in_hours[0] < 30),
        target("the same in quarter-hours in under 58 s", in_quarter_hours[0] < 58),
        target("1,000 agents in under 30 s", large[0] < 30),
        target(
            "the flagship within 1e-4 and 10 kW, in 300 rounds and 20 s",
            seconds < 20 and rounds <= 300 and residual < 0.01 and gap < 1e-4,
        ),
    ]
