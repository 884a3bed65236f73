"""The entry point: it picks the subcommand, and turns an error into a line or two."""

import os
import sys
from argparse import ArgumentError
from collections.abc import Sequence
from importlib import import_module

from lightning_ssag.cli.quiet import quiet

PROGRAM = "python -m lightning_ssag"

# Each command's module, which is imported only when it is needed, and its line in the help.
_COMMANDS = {
    "fit": ("run", "Train, then test the best checkpoint."),
    "validate": ("run", "Score a checkpoint on the validation set."),
    "test": ("run", "Score a checkpoint on the test set."),
    "predict": ("run", "Write a checkpoint's predictions to a CSV file."),
    "diagnose": ("diagnose", "Train briefly, and say whether a table will help and with which settings."),
    "compare": ("compare", "Run the methods side by side, at equal cost."),
    "paper": ("paper", "Repeat the paper's experiments."),
}
_USERS_ERRORS = (ValueError, OSError, RuntimeError, MemoryError, ArgumentError)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line and return its exit status."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    command, arguments = (arguments[0], arguments[1:]) if arguments else ("--help", [])
    try:
        with quiet():
            module = import_module(f"lightning_ssag.cli.{_COMMANDS[command][0]}")
            return module.main(arguments)
    except _USERS_ERRORS as error:
        if os.environ.get("LIGHTNING_SSAG_TRACEBACK") == "1":
            raise
        print(f"error: {error}", file=sys.stderr)
        return 1
