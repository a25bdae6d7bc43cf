"""How far a loss policy moves prices and dispatch, without fees and with them."""

import pandas as pd
from common import make_parser, run_study, writing

import p2pgrid as pg

# The fee on peer trades, and that on trades with a manager.
FEES = ((0, 0), (1, 0), (5, 0), (0, 1))


def changes(case, peer_fee, community_fee):
    """For each policy, any agent's largest change against `socialized`."""
    fees = {"fee_per_mwh": peer_fee, "community_fee_per_mwh": community_fee}
    socialized = pg.clear(case, policy="socialized", settings={"market": fees}).agents
    for policy in ("individual", "capacity"):
        agents = pg.clear(case, policy=policy, settings={"market": fees}).agents
        yield {
            **fees,
            "policy": policy,
            "price_change_per_mwh": (agents.price_per_mwh - socialized.price_per_mwh).abs().max(),
            "power_change_mw": (agents.p_mw - socialized.p_mw).abs().max(),
        }


def main() -> None:
    parser = make_parser(__doc__, "policy_prices")
    parser.add_argument("case", nargs="?", default="rts96-ieee33")
    arguments = parser.parse_args()
    case = pg.load(arguments.case)
    table = pd.DataFrame(row for fees in FEES for row in changes(case, *fees))
    with writing(arguments.out, {"changes": table}):
        print(table.to_string(index=False, float_format="{:.3f}".format))


if __name__ == "__main__":
    run_study(main)
