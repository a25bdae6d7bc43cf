"""The log of a clearing, its signs of life, its time limit, and Ctrl-C."""

import logging
import signal
import threading
from types import SimpleNamespace

import pytest
from cases import SOLVERS, need

import p2pgrid as pg
from p2pgrid import monitor
from p2pgrid.clearing import driver
from p2pgrid.solvers.adapters import clarabel, highs
from p2pgrid.solvers.program import Breakdown, Solver

TWO_DAYS = {"time.periods": 48}


def test_verbose_prints_the_route_and_every_step(run):
    code, quiet = run("clear", "five-bus")
    assert code == 0 and "route" not in quiet
    code, verbose = run("clear", "five-bus", "--verbose")
    steps = ["building the model", "route: sparse", "Clarabel: Solved", "KKT residual", "verifying"]
    places = [verbose.index(step) for step in steps]
    assert code == 0 and places == sorted(places)
    assert not logging.getLogger("p2pgrid").handlers


def test_a_fallback_is_logged(caplog, monkeypatch):
    def broken(program, limits):
        raise Breakdown("numerical trouble")

    monkeypatch.setattr(clarabel, "SOLVER", Solver(broken))
    with caplog.at_level(logging.INFO, "p2pgrid"):
        assert pg.clear("five-bus").solver == "highs"
    assert "the careful solve by clarabel failed: numerical trouble" in caplog.text


def test_a_long_step_shows_that_it_is_alive(monkeypatch):
    heard, said, settle = threading.Event(), [], driver.settle

    def slow(*arguments, **options):
        assert heard.wait(60)
        return settle(*arguments, **options)

    def listen(_, message):
        said.append(message)
        if "settling" in message:
            heard.set()

    monkeypatch.setattr(monitor, "FIRST_BEAT", 0.01)
    monkeypatch.setattr(monitor.HEARTBEAT, "info", listen)
    monkeypatch.setattr(driver, "settle", slow)
    pg.clear("five-bus")
    assert said[-1].endswith("clearing horizon 1 of 1, settling")


@pytest.mark.parametrize(("limit", "verified"), [(150, 2), (250, 3)])
def test_the_time_limit_covers_all_horizons_and_the_bills(limit, verified, monkeypatch):
    """Each horizon takes 100 s on this clock: two in the market, and then two on retail."""
    clock, verify = SimpleNamespace(now=0.0), driver.verify

    def slow(*arguments):
        clock.now += 100
        return verify(*arguments)

    clocks = vars(monitor.time) | {"time": lambda: clock.now}
    monkeypatch.setattr(monitor, "time", SimpleNamespace(**clocks))
    monkeypatch.setattr(driver, "verify", slow)
    case = pg.load("village", TWO_DAYS | {"time.lookahead": 0})
    with pytest.raises(pg.SolverError, match="time limit"):
        pg.clear(case, time_limit=limit)
    assert clock.now == 100 * verified
    assert pg.clear(case, time_limit=1000).bills.retail_bill.notna().all()


@pytest.mark.parametrize("solver", SOLVERS)
def test_ctrl_c_stops_a_solver_within_its_iterations(solver, monkeypatch):
    if solver == "ipopt":
        need("cyipopt", "ipopt")
    calls, should_stop = [], monitor.Interruption.should_stop

    def pressed_at_the_second_call(self, *arguments):
        calls.append(arguments)
        if len(calls) == 2:
            signal.raise_signal(signal.SIGINT)
        return should_stop(self, *arguments)

    monkeypatch.setattr(highs, "INTERRUPTIBLE_FROM", 0)
    monkeypatch.setattr(monitor.Interruption, "should_stop", pressed_at_the_second_call)

    def own_handler(*arguments):  # as a web server or a notebook installs one
        signal.default_int_handler(*arguments)

    before = signal.signal(signal.SIGINT, own_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            pg.clear("rts96", solver=solver)
        assert signal.getsignal(signal.SIGINT) is own_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert 2 <= len(calls) < 6
