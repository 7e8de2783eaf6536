"""The `driftline` command.

Each module here without a leading underscore is one subcommand: its docstring is the help,
`configure(parser)` adds its arguments and `run(arguments)` returns the exit code. They import the
compiler, the Kafka client and the like inside `run`, so that `--help` is quick.
"""

import argparse
import importlib
import os
import pkgutil
import sys
from collections.abc import Sequence
from importlib.metadata import version

from pipeline.cli._runtime import collect_rarely
from pipeline.errors import RunError, UsageError


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="driftline", description="Track a drifting mean, quantile, rate or model per key."
    )
    parser.add_argument("--version", action="version", version=f"driftline {version('driftline')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name in (found.name for found in pkgutil.iter_modules(__path__) if found.name[0] != "_"):
        module = importlib.import_module(f"{__name__}.{name}")
        text = module.__doc__ or ""
        command = commands.add_parser(name, help=text.partition("\n")[0], description=text)
        module.configure(command)
        command.set_defaults(run_command=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    collect_rarely()
    arguments = _parser().parse_args(argv)
    try:
        return int(arguments.run_command(arguments))
    except (UsageError, RunError) as error:
        print(f"driftline: {error}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    except BrokenPipeError:
        # The reader has all it wants (`| head`). Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        return 130
