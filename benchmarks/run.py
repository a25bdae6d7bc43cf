"""Print the tables of docs/performance.md. Exits 1 if a target is missed."""

import argparse
import importlib
import sys

from common import hardware

SECTIONS = (
    "peers",
    "congested",
    "rolling",
    "commands",
    "scaling",
    "forms",
    "negotiation",
    "periods",
    "meters",
    "assignment",
    "networks",
    "pglib",
    "ac",
    "charges",
    "simbench_grids",
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    chosen = parser.parse_args().sections or SECTIONS
    if not set(chosen) <= set(SECTIONS):
        parser.error(f"choose among {', '.join(SECTIONS)}")
    print(hardware())
    met = []
    for name in chosen:
        section = importlib.import_module(name)
        print(f"\n## {name}\n\n{section.__doc__}\n", flush=True)
        met += section.run()
    sys.exit(0 if all(met) else 1)
