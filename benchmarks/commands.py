"""Short commands, beside the import of pandapower; and a policy on a large grid, beside a pool."""

import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import pglib
from common import measured, print_table, target, timed
from peers import POOL

ROUNDS = 5


def python(*arguments):
    line = [sys.executable, *map(str, arguments)]
    return timed(lambda: subprocess.run(line, check=True, capture_output=True), 1)[0]


def run():
    with tempfile.TemporaryDirectory() as folder:
        flagship = "-m", "p2pgrid", "clear", "rts96-ieee33", "--no-figures"
        study = "-m", "p2pgrid", "compare", "rts96-ieee33"
        # By title: the arguments, and the most times the import's time that they may take.
        jobs = {
            '`python -c "import pandapower"`': (("-c", "import pandapower"), 1),
            "`clear rts96-ieee33 --no-figures --out`": (
                (*flagship, "--out", Path(folder, "a")),
                0.75,
            ),
            "`compare rts96-ieee33 --out`": ((*study, "--out", Path(folder, "b")), 4.8),
        }
        # They take turns, as a machine's speed drifts.
        rounds = [[python(*arguments) for arguments, _ in jobs.values()] for _ in range(ROUNDS)]
        seconds = dict(zip(jobs, map(statistics.median, zip(*rounds, strict=True)), strict=True))
        source = pglib.path("case2869_pegase")
        pool, peers = (
            measured(
                folder, "p2pgrid", source, "--policy", "individual", "--no-trades", *layout
            ).seconds
            for layout in (POOL, ())
        )
    shares = {title: took / next(iter(seconds.values())) for title, took in seconds.items()}
    rows = [[title, f"{seconds[title]:.1f}", f"{shares[title]:.2f}"] for title in jobs]
    rows += [["`case2869_pegase` as a pool", f"{pool:.1f}", "1.00"]]
    rows += [["The same under `p2p`", f"{peers:.1f}", f"{peers / pool:.2f}"]]
    print_table(["Command", "Seconds", "Ratio"], rows)
    return [
        *(
            target(f"{title}: at most {most}", shares[title] <= most)
            for title, (_, most) in list(jobs.items())[1:]
        ),
        target("`p2p` takes at most twice the pool's time", peers <= 2 * pool),
    ]
