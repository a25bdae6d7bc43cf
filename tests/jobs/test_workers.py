"""Dask workers on loopback."""

import os
import signal
from types import SimpleNamespace

import pytest
from cases import need
from pandas.testing import assert_frame_equal

import p2pgrid as pg
from p2pgrid.case.case import market_of
from p2pgrid.clearing.central import Central
from p2pgrid.clearing.driver import RunOptions
from p2pgrid.clearing.driver import run as run_market
from p2pgrid.jobs.workers import Pool, open_pool


def test_on_dask_with_a_worker_killed_midway(tmp_path):
    """One test, as each worker takes seconds to start."""
    need("distributed", "dask")
    from distributed import Client, LocalCluster

    def kill_once(result):
        if result.case.settings.market.fee_per_mwh == 3 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return {}

    vary = {"market.fee_per_mwh": range(8), "grids.dso.rating_percent": [100, 20]}
    homes = pg.load("collective-15", {"time.periods": 48, "collective.goal": "peak_shaving"})
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        here, there = pg.negotiate("five-bus"), pg.negotiate("five-bus", workers=client)
        assert_frame_equal(there.history, here.history)
        assert_frame_equal(pg.clear(homes, workers=client).agents, pg.clear(homes).agents)
        table = pg.sweep("five-bus", vary, measure=kill_once, scheduler=cluster.scheduler_address)
    assert (tmp_path / "killed").exists()
    assert_frame_equal(table, pg.sweep("five-bus", vary), check_exact=True)


class EagerPool(Pool):
    """Two workers, in this process. Their tasks finish in the wrong order."""

    def __init__(self):
        super().__init__(SimpleNamespace(nthreads=lambda: {"one": 1, "two": 1}))

    def finished(self, function, tasks, *shared):
        yield from reversed([(k, function(*shared, *task)) for k, task in enumerate(tasks)])


@pytest.mark.parametrize(
    ("prices", "outcome"),
    [
        ([10, 50] * 6, "Every guess was right"),
        # The battery fills for free in the first horizon, and ends each later one as it began.
        ([-5, -5] + [10, 50] * 5, "off by 2 MWh or MW, and 3 of 6 horizons were cleared again"),
    ],
)
def test_linked_horizons_on_workers_give_the_result_of_a_run_in_order(prices, outcome):
    case = pg.make_case(
        agents={"agent": ["grid", "home"]},
        assets=[
            {"asset": "feed", "agent": "grid", "p_min_mw": 0, "p_max_mw": 9, "cost_per_mwh": "p"},
            {"asset": "load", "agent": "home", "p_min_mw": -1, "p_max_mw": -1},
        ],
        storage=[{"asset": "battery", "agent": "home", "energy_mwh": 2, "power_mw": 1}],
        profiles={"p": prices},
        settings={"time.horizon": 2},
    )
    spread = run_market(case, Central(market_of(case)), RunOptions(pool=EagerPool()))
    assert outcome in spread.notes[-1]
    assert_frame_equal(spread.storage, pg.clear(case).storage)
    assert spread.verify()


def test_a_small_battery_is_followed_across_a_seam_beside_a_huge_limit():
    case = pg.make_case(
        agents={"agent": ["grid", "home"]},
        assets=[
            {"asset": "feed", "agent": "grid", "p_min_kw": 0, "p_max_kw": 9e9, "cost_per_mwh": "p"},
            {"asset": "load", "agent": "home", "p_min_kw": -1, "p_max_kw": -1},
        ],
        storage=[{"asset": "battery", "agent": "home", "energy_kwh": 2, "power_kw": 1}],
        profiles={"p": [-5, -5] + [10, 50] * 5},
        settings={"time.horizon": 2},
    )
    spread = run_market(case, Central(market_of(case)), RunOptions(pool=EagerPool()))
    assert_frame_equal(spread.storage, pg.clear(case).storage)


def test_the_command_starts_its_own_workers(run, tmp_path):
    need("distributed", "dask")
    command = "sweep", "five-bus", "--vary", "market.fee_per_mwh=0,1,2", "--out"
    assert run(*command, tmp_path / "there", "--workers", 2)[0] == 0
    assert run(*command, tmp_path / "here")[0] == 0
    assert (tmp_path / "there/sweep.csv").read_text() == (tmp_path / "here/sweep.csv").read_text()


def test_our_own_cluster_leaves_the_dashboard_s_port_alone():
    need("distributed", "dask")
    with open_pool(1) as pool:
        scheduler = pool.client.cluster.scheduler
        assert scheduler.http_server.address == "127.0.0.1"
        assert scheduler.http_server.port != 8787
