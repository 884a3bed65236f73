"""From arguments to a checked config, with LightningCLI's parser and errors of a line or two."""

import difflib
import os
import re
from argparse import ArgumentError
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

from jsonargparse import ActionConfigFile, Namespace
from lightning.pytorch import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.cli import LightningArgumentParser

from lightning_ssag.cli.config_files import find_config, read_config


class _ReadConfig(ActionConfigFile):
    """Takes a name, as `find_config` does, or JSON. Paths to other configs are relative to the file."""

    def __call__(self, parser: Any, cfg: Any, values: Any, option_string: str | None = None) -> None:
        if values.startswith("{"):
            super().__call__(parser, cfg, values, option_string)
            return
        path, here = find_config(values), os.getcwd()
        text = read_config(path)
        os.chdir(path.parent)
        try:
            super().__call__(parser, cfg, text, option_string)
        finally:
            os.chdir(here)


@cache
def job_parser() -> LightningArgumentParser:
    parser = LightningArgumentParser(prog="python -m lightning_ssag fit", exit_on_error=False)
    parser.add_argument("--config", action=_ReadConfig)
    parser.add_argument("--seed_everything", type=bool | int, default=True)
    parser.add_lightning_class_args(Trainer, "trainer")
    parser.add_lightning_class_args(LightningModule, "model", subclass_mode=True, required=False)
    parser.add_lightning_class_args(LightningDataModule, "data", subclass_mode=True, required=False)
    return parser


def parse(arguments: Sequence[str]) -> Namespace:
    try:
        config = job_parser().parse_args(list(arguments))
    except ArgumentError as error:
        raise ValueError(_short(str(error))) from error
    config.pop("config", None)
    return config


def _short(message: str) -> str:
    return message
