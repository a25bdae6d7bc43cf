"""Notes on the data and settings that the chosen grid and loss models leave out."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from p2pgrid.arrays import Ints
from p2pgrid.case.settings import GridSettings, LossSettings, Settings
from p2pgrid.case.system import DISTRIBUTION_KV, Operator, System
from p2pgrid.errors import listing

ANGLE_AND_BAND = ("min_vm_pu", "max_vm_pu", "max_angle_degree")


def grid_notes(settings: Settings, system: System) -> Iterator[str]:
    """Grids of which the same is true share one note."""
    grids_by_note: dict[str, list[str]] = defaultdict(list)
    for index, (name, options) in enumerate(settings.grids):
        for note in (
            *_on_voltages(system, index, options),
            *_on_limits(system, system.operators[index], options),
            *_on_losses(settings.losses, system.operators[index], options),
        ):
            grids_by_note[note].append(name)
    for note, names in grids_by_note.items():
        yield f"In {'grid' if len(names) == 1 else 'grids'} {listing(names, 3)}, {note}"

    losses = settings.losses
    if not system.operators:
        if losses.model not in ("none", LossSettings.model):
            yield "losses.model has no effect, as there is no grid."
    elif losses.model != "none" and len(negative := _negative_resistances(system)):
        others = f" and {len(negative) - 1} more" if len(negative) > 1 else ""
        yield (
            f"The negative resistance of {system.describe_line(int(negative[0]))}{others} counts "
            "as zero for losses, which overstates them."
        )
    yield from _on_no_load(losses, system)
    if losses.segments != LossSettings.segments and losses.model != "piecewise":
        yield "losses.segments has no effect, as the loss model is not 'piecewise'."


def _given(options: GridSettings, *keys: str) -> list[str]:
    """Those of the settings that differ from their defaults."""
    return [key for key in keys if getattr(options, key) != getattr(GridSettings, key)]


def _no_effect(keys: list[str]) -> str:
    return f"{' and '.join(keys)} {'has' if len(keys) == 1 else 'have'} no effect"


def _on_voltages(system: System, index: int, options: GridSettings) -> Iterator[str]:
    operator = system.operators[index]
    if operator.has_voltages or not system.has_limits:
        return
    lines = operator.grid.lines
    is_low = operator.grid.buses.voltage_kv < DISTRIBUTION_KV
    is_distribution = (is_low[lines.start] & is_low[lines.end] & ~lines.is_ideal).any()
    ignored = _given(options, *ANGLE_AND_BAND)
    if not (ignored or is_distribution):
        return
    note = f"the model {operator.model} ignores voltages"
    if is_distribution:
        note += f", though they often limit lines below {DISTRIBUTION_KV:g} kV"
    if ignored:
        note += f", and {_no_effect(ignored)}"
    if models := system.models_for(index, "has_voltages"):
        yield f"{note}. To hold them, set its model to {' or '.join(models)}."
    else:
        yield f"{note}. The AC check shows them."


def _on_limits(system: System, operator: Operator, options: GridSettings) -> Iterator[str]:
    if not system.has_limits and (ignored := _given(options, *ANGLE_AND_BAND)):
        yield f"{_no_effect(ignored)} on the market, as market.grid_limits is false."
    if _given(options, "rating_percent") and np.isinf(operator.grid.lines.rating).all():
        yield "rating_percent has no effect, as no line has a rating."
    ignored = _given(options, "distribution_model", "distribution_policy")
    if ignored and not options.split_below_kv:
        yield f"{_no_effect(ignored)} without split_below_kv."


def _on_losses(losses: LossSettings, operator: Operator, options: GridSettings) -> Iterator[str]:
    lines = operator.grid.lines
    if losses.model == "none":
        if ignored := _given(options, "policy", "socialized_share"):
            yield f"{_no_effect(ignored)}, as the loss model is 'none'."
        if lines.loss_share.any() or lines.fixed_loss.any():
            yield "the HVDC lines' own loss figures have no effect, as the loss model is 'none'."
    elif operator.traits.has_currents and losses.model != LossSettings.model:
        yield (
            f"the loss model '{losses.model}' has no effect, as {operator.model} works out losses "
            "from the currents."
        )


def _on_no_load(losses: LossSettings, system: System) -> Iterator[str]:
    if losses.model == "none":
        if losses.no_load:
            yield "losses.no_load has no effect, as the loss model is 'none'."
        return
    grids = [operator.grid for operator in system.operators]
    has_any = any(g.no_load_conductance.any() or g.buses.load_conductance.any() for g in grids)
    if losses.no_load and not has_any:
        yield "losses.no_load has no effect, as no grid has iron losses or shunt conductance."
    left_out = {
        operator.name: operator.grid.no_load_conductance.sum()
        for operator in system.operators
        if not operator.has_no_load and operator.grid.no_load_conductance.any()
    }
    if left_out:
        mw = sum(left_out.values())
        size = f"{mw:.4g} MW" if abs(mw) >= 1 else f"{1000 * mw:.4g} kW"
        yield (
            f"The no-load losses of {listing(left_out, 3)} are left out: {size} at 1 pu, in iron "
            "and shunt conductance. To count them, set losses.no_load = true."
        )


def _negative_resistances(system: System) -> Ints:
    """Full AC keeps them as they are."""
    is_kept = system.per_bus("is_full_ac")[system.lines.start]
    return np.flatnonzero((system.lines.resistance < 0) & ~is_kept)
