"""The matrix A, by hand and by brute force."""

import numpy as np
import pandas as pd
import pytest
from cases import market, net, random_case
from pytest import approx

import p2pgrid as pg


def chain(**settings):
    """a - b - c along a line, a spur that nobody uses, and a feeder without agents."""
    grids = {
        "g": net([(1, 2, 1e-4, 1e-3, None), (2, 3, 1e-4, 1e-3, None), (2, 4, 1e-4, 1e-3, None)]),
        "empty": net([(0, 1, 1e-4, 1e-3, None)]),
    }
    agents = {"a": ("g", 1, 0, 6, 10), "b": ("g", 2, -1, -1), "c": ("g", 3, -3, 2, 20)}
    return market(agents, grids, {"grids.empty.connect": {"grid": "g", "bus": 1}} | settings)


@pytest.mark.parametrize(
    ("policy", "share", "first_line"),
    [
        ("socialized", 0, [1 / 3, 1 / 3, 1 / 3]),
        ("individual", 0, [1 / 2, 1 / 4, 1 / 4]),
        ("capacity", 0, [12 / 16, 1 / 16, 3 / 16]),
        ("individual", 0.4, [0.4 / 3 + 0.3, 0.4 / 3 + 0.15, 0.4 / 3 + 0.15]),
    ],
)
def test_policies_by_hand(policy, share, first_line):
    matrix = pg.allocation_matrix(
        chain(**{"grids.*.policy": policy, "grids.*.socialized_share": share}), by="agent"
    )
    assert matrix["g", "line_0"].tolist() == approx(first_line)
    assert matrix["g", "line_2"].tolist() == approx([1 / 3] * 3)
    assert matrix["empty", "line_0"].tolist() == approx([1 / 3] * 3)


def test_the_table_is_labelled_by_trade_and_line():
    matrix = pg.allocation_matrix(chain(**{"grids.*.policy": "individual"}))
    assert (matrix.index.names, matrix.columns.names) == (["agent", "partner"], ["grid", "line"])
    assert matrix.loc[("b", "c"), ("g", "line_1")] == approx(1 / 4)
    assert matrix.loc[("b", "c"), ("g", "line_0")] == 0


@pytest.mark.parametrize("seed", range(25))
def test_columns_sum_to_one(seed):
    case = random_case(seed)
    by_trade, by_agent = pg.allocation_matrix(case), pg.allocation_matrix(case, by="agent")
    np.testing.assert_allclose(by_trade.sum(), 1, atol=1e-12)
    assert (by_trade >= 0).all(axis=None)
    np.testing.assert_allclose(
        by_trade.groupby("agent").sum().loc[by_agent.index], by_agent, atol=1e-12
    )


def test_individual_policy_against_a_dense_ptdf_of_the_whole_system():
    lines = [
        (1, 2, 1e-4, 2e-3),
        (2, 3, 1e-4, 1e-3),
        (1, 3, 1e-4, 4e-3),
        (3, 4, 1e-3, 1e-3),
        (4, 5, 1e-3, 3e-3),
    ]
    grids = {
        "t": net([(*row, None) for row in lines[:3]]),
        "d": net([(*row, None) for row in lines[3:]]),
    }
    buses = {"a": 1, "b": 2, "c": 4, "d": 5}
    agents = {
        name: ("t" if bus < 3 else "d", bus, -1, 2, 10 * bus, 1) for name, bus in buses.items()
    }
    case = market(
        agents, grids, {"grids.d.connect": {"grid": "t", "bus": 3}, "grids.*.policy": "individual"}
    )

    links = np.array([np.eye(5)[a - 1] - np.eye(5)[b - 1] for a, b, _, _ in lines])
    weighted = links / np.array([x for *_, x in lines])[:, None]
    factors = weighted @ np.linalg.pinv(links.T @ weighted)
    result = pg.clear(case)
    matrix = result.allocation_matrix()
    usage = pd.DataFrame(
        [abs(factors[:, buses[i] - 1] - factors[:, buses[j] - 1]) for i, j in matrix.index]
    )
    np.testing.assert_allclose(matrix, usage / usage.sum(), atol=1e-12)
    np.testing.assert_allclose(
        result.trades.loss_mw, matrix.to_numpy() @ result.lines.loss_mw, atol=1e-12
    )
    np.testing.assert_allclose(
        result.trades.electrical_distance_pu, usage @ [100 * row[2] for row in lines], atol=1e-12
    )
