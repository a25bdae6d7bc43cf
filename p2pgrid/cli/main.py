"""The command's entry point: exit codes, and errors without tracebacks."""

from __future__ import annotations

import logging
import os
import sys
from argparse import ArgumentTypeError
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from p2pgrid.cli.parser import make_parser
from p2pgrid.cli.startup import import_commands
from p2pgrid.errors import ClearingError, InputError

BUG = 1
BAD_INPUT = 2
NO_RESULT = 3
INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a console that lacks χ must not end the run
            stream.reconfigure(errors="replace")
    arguments = make_parser().parse_args(argv)
    try:
        with _logging_to_stderr(getattr(arguments, "verbose", False)):
            getattr(import_commands(), arguments.command)(arguments)
        sys.stdout.flush()
    except (InputError, ArgumentTypeError) as error:
        return _fail(str(error), BAD_INPUT)
    except ClearingError as error:
        return _fail(str(error), NO_RESULT)
    except KeyboardInterrupt:
        return _fail("interrupted.", INTERRUPTED)
    except BrokenPipeError:  # the reader of our output, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except MemoryError:
        return _fail(
            "the case does not fit in memory. Try the layout 'pool', which has few trades.",
            BAD_INPUT,
        )
    except Exception as error:
        if os.environ.get("P2PGRID_DEBUG"):
            raise
        return _fail(
            f"unexpected {type(error).__name__}: {error}. This is a fault in p2pgrid; please "
            "report it with the output of the same command under P2PGRID_DEBUG=1.",
            BUG,
        )
    return 0


@contextmanager
def _logging_to_stderr(is_verbose: bool) -> Iterator[None]:
    """Every step if verbose. Otherwise only signs of life, where no status line would show."""
    if not is_verbose and sys.stderr.isatty():
        yield
        return
    logger = logging.getLogger("p2pgrid" if is_verbose else "p2pgrid.heartbeat")
    handler = logging.StreamHandler(sys.stderr)
    level = logger.level
    propagates = logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagates


def _fail(message: str, code: int) -> int:
    print(f"error: {message}", file=sys.stderr)
    return code
