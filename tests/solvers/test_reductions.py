"""Making a compiled program smaller changes no answer."""

import numpy as np
import pytest
from cases import assert_same, random_case
from scipy import sparse

import p2pgrid as pg
from p2pgrid.clearing import route
from p2pgrid.solvers import solve
from p2pgrid.solvers.program import Program
from p2pgrid.solvers.reductions.substitution import Substitution


@pytest.mark.parametrize("seed", range(8))
def test_substitution_and_lazy_limits_give_the_whole_programs_answer(seed, monkeypatch):
    case = random_case(seed, settings={"time.periods": 2}, linear=seed % 2 / 2)
    assets = case.assets.assign(ramp_mw_per_h=1e3)  # which ties the periods together
    case = pg.edit_case(case, assets=assets).with_settings(
        losses=("quadratic", "none")[seed // 4], grid_model="branch_flow" if seed == 2 else None
    )
    whole = pg.clear(case)
    for module in (solve, route):
        monkeypatch.setattr(module, "WORTH_REDUCING", 0)
    assert_same(whole, pg.clear(case), tolerance=1e-5)


def test_a_chain_of_copies_vanishes_and_an_implied_row_is_no_pivot():
    chain = (sparse.eye_array(9, 10) - sparse.eye_array(9, 10, k=1) / 3).tocsr()
    matrix = sparse.vstack([chain, 0.7 * chain[[0]] + 0.1 * chain[[1]]], format="csr")
    low, zeros = np.append(np.full(9, -np.inf), 0), np.zeros(10)
    program = Program.linear(matrix, zeros, zeros, low, np.full(10, np.inf))
    substitution = Substitution.of(program)
    assert substitution.null_space.toarray()[:, 0] == pytest.approx(3.0 ** np.arange(-9, 1))
