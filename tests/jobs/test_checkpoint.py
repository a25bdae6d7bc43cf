"""Finished horizons on disk."""

import numpy as np
from cases import need
from pytest import approx

import p2pgrid as pg


def test_numpy_s_numbers_as_options(tmp_path):
    options = {"rho": np.float32(5), "seed": np.int64(1), "adapt": np.True_}
    for _ in range(2):  # The second run reads what the first one kept.
        result = pg.negotiate("five-bus", checkpoint=tmp_path, **options)
        assert result.total_cost == approx(pg.clear("five-bus").total_cost, rel=1e-3)


def test_numpy_s_numbers_as_ipopt_s_limits(tmp_path):
    need("cyipopt", "ipopt")
    limits = {"max_iterations": np.int64(500), "time_limit": np.float32(600)}
    result = pg.clear("five-bus", solver="ipopt", checkpoint=tmp_path, **limits)
    assert result.total_cost == approx(pg.clear("five-bus").total_cost)
