"""The parser of the command line."""

import textwrap
from argparse import ArgumentParser, RawDescriptionHelpFormatter

from rapnet.cli.options import cells, experiments, logs, nodes
from rapnet.cli.options.shared import AddCommand
from rapnet.version import __version__

_EPILOG = """examples:
  rapnet run                               the paper's cell, on five real processes
  rapnet run --fault drop,message=bid,p=0.3
  rapnet replay                            verify the latest run from its logs
  rapnet COMMAND --help

exit codes: 0 done, 1 failed, 2 bad input, 3 done without a UE that was lost"""


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="rapnet",
        description="Emulate a cellular rate-allocation protocol on a real ZeroMQ bus.",
        epilog=_EPILOG,
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"rapnet {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def group(module: str) -> AddCommand:
        def add(name: str, job: str, *examples: str) -> ArgumentParser:
            command = commands.add_parser(
                name,
                help=job,
                description=textwrap.fill(f"{job[0].upper()}{job[1:]}.", 78),
                epilog="\n".join(["examples:", *(f"  rapnet {name} {x}" for x in examples)]),
                formatter_class=RawDescriptionHelpFormatter,
                allow_abbrev=False,  # or a new option could break a script's abbreviation
            )
            command.set_defaults(module=module)
            return command

        return add

    cells.declare(group("cells"))
    nodes.declare(group("nodes"))
    logs.declare(group("logs"))
    experiments.declare(group("experiments"))
    return parser
