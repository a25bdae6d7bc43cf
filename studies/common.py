"""What the studies share: their options, their output folder, and the look of their figures.

Like the studies, it uses only p2pgrid's public names. Copy it along with any script that you adapt.
"""

import argparse
import hashlib
import shutil
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, nullcontext
from multiprocessing import get_context
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from tqdm import tqdm

import p2pgrid as pg

# The colours and style of p2pgrid's figures, so that both kinds can share a page.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000")
MARKERS = "os^Dv<>"
STYLE = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.prop_cycle": matplotlib.cycler(color=COLOURS),
    "grid.color": "#E6E6E6",
    "legend.framealpha": 0.85,
    "legend.edgecolor": "none",
    "pdf.fonttype": 42,
}
# Lists a digest of each file that a study wrote, so that it replaces only those, if unedited.
MARK = ".p2pgrid-study"


def positive(text):
    """The type of an option that counts something."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"'{text}' is not a whole number of 1 or more")
    return int(text)


def make_parser(description, name, *, workers=False):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--out", type=lambda text: Path(text).expanduser(), default=f"out/{name}", metavar="DIR"
    )
    if workers:
        parser.add_argument("--workers", type=positive, metavar="N", help="processes to start")
    return parser


def run_study(main):
    """Report bad input, or a market that does not clear, in one line."""
    try:
        main()
    except (pg.P2PGridError, OSError) as error:
        sys.exit(f"error: {error}")


def run_all(function, tasks, workers=None):
    """`function(*task)` for each task, in order, in this process or in `workers` new ones."""
    with ProcessPoolExecutor(workers, get_context("spawn")) if workers else nullcontext() as pool:
        results = (pool.map if pool else map)(function, *zip(*tasks, strict=True))
        return list(tqdm(results, total=len(tasks), unit=" runs", leave=False, disable=None))


@contextmanager
def writing(out, tables):
    """Write the tables, and yield a folder for more files. All reach `out` only if all are made."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for name, table in tables.items():
            as_text(table).to_csv(folder / f"{name}.csv", index=False, lineterminator="\n")
        yield folder
        ours = (out / MARK).read_text().split() if (out / MARK).exists() else []
        for old in (out / path.name for path in folder.iterdir()):
            if old.exists() and digest(old) not in ours:
                raise FileExistsError(f"{old} was edited, or is not a study's. Move it away.")
        out.mkdir(parents=True, exist_ok=True)
        for path in folder.iterdir():
            shutil.copyfile(path, out / path.name)
        (out / MARK).write_text("\n".join({*ours, *map(digest, folder.iterdir())}))


def as_text(table):
    """With a mark before any name that a spreadsheet would take for a formula."""
    return table.replace(r"^([=+\-@])", r"'\1", regex=True)


def digest(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


@contextmanager
def figure(path, columns=1, rows=1, *, inches=(4.6, 3.4)):
    """Yield panels to draw on, each `inches` in size, and then save them as PNG and PDF."""
    with matplotlib.rc_context(STYLE):
        page = Figure(figsize=(inches[0] * columns, inches[1] * rows), layout="constrained")
        yield list(page.subplots(rows, columns, squeeze=False).flat)
        page.savefig(path.with_suffix(".png"), dpi=170)
        page.set_layout_engine("none")
        page.savefig(path.with_suffix(".pdf"), metadata={"CreationDate": None})


def plain(name):
    """A name as a short label that matplotlib neither reads as maths nor hides from a legend."""
    label = (name if len(name) <= 28 else name[:27] + "…").replace("$", r"\$")
    return " " + label if label.startswith("_") else label


def band(runs, x, y, *, ax, label=None, quantiles=False):
    """At each `x`, the mean and standard deviation of `y`; or its median, quartiles and deciles."""
    groups = runs.dropna(subset=y).groupby(x)[y]
    if quantiles:
        middle = groups.median()
        edges = [(groups.quantile(share), groups.quantile(1 - share)) for share in (0.1, 0.25)]
    else:
        middle = groups.mean()
        edges = [(middle - groups.std(), middle + groups.std())]
    [line] = ax.plot(middle, label=label)
    for low, high in edges:
        ax.fill_between(middle.index, low, high, color=line.get_color(), alpha=0.18, linewidth=0)
    return ax


def with_levels(rows, result):
    """The rows with their grid's `level`. Of agents, only those with assets: not the managers.

    A transmission grid is one of the case's that hangs from no other, and has no voltages.
    """
    case, has_voltages = result.case, result.buses.groupby("grid").vm_pu.count() > 0
    top = [name for name, grid in case.settings.grids if not (grid.connect or has_voltages[name])]
    if "agent" in rows:
        rows = rows[rows.agent.isin(result.agents.agent[result.agents.kind != "manager"])]
    levels = {
        name: "transmission" if name in top else "distribution" for name in has_voltages.index
    }
    return rows.assign(level=rows.grid.map(levels))
