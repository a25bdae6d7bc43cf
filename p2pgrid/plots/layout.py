"""Where to draw a grid's buses."""

from __future__ import annotations

import networkx
import numpy as np

from p2pgrid.case.arrays import Floats
from p2pgrid.case.grid import Grid

# Above this many buses the better layout takes too long.
FEW_BUSES = 400


def bus_positions(grid: Grid) -> Floats:
    """The grid's own coordinates if every bus has some; else a layout of its graph."""
    own = grid.buses.coordinates
    if np.isfinite(own).all() and np.ptp(own, axis=0).any():
        return own
    graph = networkx.Graph()
    graph.add_nodes_from(range(len(grid.buses)))
    graph.add_edges_from(zip(grid.lines.start.tolist(), grid.lines.end.tolist(), strict=True))
    if len(graph) <= FEW_BUSES and networkx.is_connected(graph):
        places = networkx.kamada_kawai_layout(graph)
    else:
        places = networkx.spring_layout(graph, seed=0)
    return np.array([places[bus] for bus in range(len(graph))])
