"""One look for every figure."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy

# Okabe and Ito's palette, which readers with any colour blindness can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY = (
    "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#808080",
)  # fmt: skip
PALE = "#B0B0B0"
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED, "#000000")
MARKERS = "os^Dv<>"
CONGESTED_PERCENT = 99.99
PANEL_INCHES = 4.6, 3.4
DISTANCE_LABEL = "Electrical distance of trades (pu on 100 MVA)"

STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
    "grid.color": "#E6E6E6",
    "legend.framealpha": 0.85,
    "legend.edgecolor": "none",
    "pdf.fonttype": 42,
}

Draw = Callable[..., Axes]


def _style_axes(ax: Axes) -> None:
    """Axes read these settings when they are made, so a caller's axes need them set by hand."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    ax.set_prop_cycle(color=COLOURS)
    ax.grid(visible=True, color=STYLE["grid.color"])
    ax.tick_params(labelsize=STYLE["font.size"])
    for label in (ax.xaxis.label, ax.yaxis.label):
        label.set_fontsize(STYLE["font.size"])


def drawing(draw: Draw) -> Draw:
    """Run a plot in our style, on new axes unless `ax` is given."""

    @functools.wraps(draw)
    def styled(*args: Any, ax: Axes | None = None, **options: Any) -> Axes:
        if ax is None:
            import matplotlib.pyplot as plt

            # Outside the context below, which would undo a notebook's switch to showing figures.
            ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
        if not ax.has_data():
            _style_axes(ax)
        with matplotlib.rc_context(STYLE):
            return draw(*args, ax=ax, **options)

    return styled


@contextmanager
def canvas(
    columns: int = 1, rows: int = 1, *, inches: tuple[float, float]
) -> Iterator[tuple[Figure, list[Axes]]]:
    """A figure in our style that opens no window, and its panels, each `inches` in size."""
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        page = Figure(figsize=(inches[0] * columns, inches[1] * rows), layout="constrained")
        yield page, list(page.subplots(rows, columns, squeeze=False).flat)


@contextmanager
def figure(
    path: Path, columns: int = 1, rows: int = 1, *, inches: tuple[float, float] = PANEL_INCHES
) -> Iterator[list[Axes]]:
    """Yield panels to draw on, then save them as PNG and PDF. Opens no window."""
    with canvas(columns, rows, inches=inches) as (page, axes):
        yield axes
        page.savefig(path.with_suffix(".png"), dpi=170)
        page.set_layout_engine("none")
        page.savefig(path.with_suffix(".pdf"), metadata={"CreationDate": None})


def plain(text: object, most: int = 28) -> str:
    """A user's text as a label: never read as maths, and never too long."""
    label = str(text)
    label = (label if len(label) <= most else label[: most - 1] + "…").replace("$", r"\$")
    # matplotlib leaves a label that begins with an underscore out of legends.
    return " " + label if label.startswith("_") else label


def legend_below(ax: Axes, **options: Any) -> None:
    """Under the axis label, where it hides no point."""
    below = offset_copy(ax.transAxes, ax.figure, y=-30, units="points")  # type: ignore[arg-type]
    legend_under_map(ax, bbox_transform=below, handletextpad=0.3, **options)


def legend_under_map(ax: Axes, **options: Any) -> None:
    """Right under axes that have no labels."""
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4, columnspacing=1, **options)


def price_scale(prices: Any, factor: float) -> Normalize | None:
    """For a uniform price, whose rounding errors would otherwise span the whole colour scale."""
    middle = prices.median()
    spread = prices.max() - prices.min()
    is_flat = not spread > max(1e-3 * prices.abs().max(), 1e-6 * factor)
    return Normalize(middle - factor, middle + factor) if is_flat else None


def corner_note(ax: Axes, text: str) -> None:
    ax.set_title(text, loc="right", fontsize=8, color=GREY)


def name_bars(ax: Axes, positions: Any, names: Sequence[str], most: int) -> None:
    """Write a name under each bar, slanted if they would not fit side by side."""
    slant: Any = {"rotation": 40, "ha": "right"} if sum(map(len, names)) > 44 else {}
    if len(names) > 20:
        slant = {"rotation": 90, "fontsize": 7}
    ax.set_xticks(positions, [plain(name, most) for name in names], **slant)
    ax.grid(axis="x", visible=False)


def empty(ax: Axes, reason: str) -> Axes:
    """Say why there is nothing to draw."""
    ax.text(0.5, 0.5, reason, ha="center", va="center", color=GREY, transform=ax.transAxes)
    ax.set(xticks=[], yticks=[], xlabel="", ylabel="", frame_on=False)
    return ax
