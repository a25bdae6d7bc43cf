"""Settings are validated by pydantic, yet stay plain dataclasses with our own messages."""

import dataclasses
import pickle

import numpy as np
import pytest

from p2pgrid.case.settings import GridSettings, MarketSettings, Settings
from p2pgrid.errors import InputError
from p2pgrid.registry import GRID_MODELS, POLICIES


def test_every_fault_is_reported_under_its_dotted_key():
    raw = {
        "market": {"layout": "pol", "fee_per_kwh": 1},
        "losses": {"segments": True},
        "grids": {
            "a": {"connect": {"grid": "b", "bus": "1"}},
            "b": {"source": "b.json", "connect": [{"grid": "a", "bus": 1}, 5]},
        },
    }
    with pytest.raises(InputError) as caught:
        Settings.from_dict(raw)
    assert caught.value.faults == (
        "market.layout cannot be 'pol'. Did you mean 'pool'?",
        "market.fee_per_kwh is not a setting. Did you mean 'fee_per_mwh'? "
        "Multiply a price per kWh by 1,000.",
        "losses.segments must be a whole number from 1 to 200, not True.",
        "grids.a.source is missing. Add it.",
        "grids.a.connect.bus must be a whole number, not '1'.",
        "grids.b.connect[2] must be a table of settings, not 5.",
    )


def test_validated_settings_are_frozen_dataclasses_of_plain_values():
    market = {"fee_per_mwh": np.int64(2), "grid_limits": np.False_}
    settings = Settings.from_dict({"market": market, "grids": {"a": {"source": " a.json "}}})
    by_hand = Settings(
        market=MarketSettings(fee_per_mwh=2.0, grid_limits=False),
        grids=(("a", GridSettings("a.json")),),
    )
    assert (settings, repr(settings), hash(settings)) == (by_hand, repr(by_hand), hash(by_hand))
    assert pickle.loads(pickle.dumps(settings)) == Settings.from_dict(settings.to_dict()) == by_hand
    with pytest.raises(dataclasses.FrozenInstanceError):
        settings.currency = "DKK"


@pytest.mark.parametrize(("key", "registry"), [("model", GRID_MODELS), ("policy", POLICIES)])
def test_a_piece_is_accepted_from_the_moment_that_it_is_registered(key, registry):
    raw = {"grids": {"a": {"source": "a.json", key: "toy"}}}
    with pytest.raises(InputError, match=f"grids.a.{key} cannot be 'toy'"):
        Settings.from_dict(raw)
    registry.add("toy", object())
    try:
        assert Settings.from_dict(raw).to_dict()["grids"]["a"][key] == "toy"
    finally:
        registry.remove("toy")
