"""The loss policies side by side, with a sweep of χ (the paper's Figs. 7 to 9).

This is `p2pgrid compare`; it takes the same arguments, and defaults to the flagship case.
"""

import subprocess
import sys

if __name__ == "__main__":
    given = sys.argv[1:]
    case = [] if given and not given[0].startswith("-") else ["rts96-ieee33"]
    command = ["compare", *case, "--out", "out/loss_policies", *given]
    sys.exit(subprocess.call([sys.executable, "-m", "p2pgrid", *command]))
