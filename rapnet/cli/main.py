"""The `rapnet` command: run the subcommand, and turn errors into messages and exit codes."""

import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from rapnet.cli.arguments import build_parser
from rapnet.cli.common import INTERRUPTED, say
from rapnet.errors import RapnetError


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a name must not fail on a narrow code page
            stream.reconfigure(errors="backslashreplace")
    parser = build_parser()
    args = parser.parse_args(argv)
    if args.command is None:
        parser.print_help(sys.stderr)
        return 2
    try:
        # Imported only now: a UE process must not pay for tables or plots.
        code: int = getattr(import_module(f"rapnet.cli.{args.module}"), args.command)(args)
        sys.stdout.flush()
    except RapnetError as error:
        say(f"error: {error}")
        return error.exit_code
    except KeyboardInterrupt as interrupt:
        say("Interrupted." + "".join(f" The logs are in {folder}." for folder in interrupt.args))
        return INTERRUPTED
    except BrokenPipeError:  # as in `rapnet trace | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        say(f"error: {error.filename or 'output'}: {error.strerror}")
        return 2 if error.filename else 1
    except MemoryError:
        say("error: out of memory; use a smaller cell, or a larger machine")
        return 1
    return code
