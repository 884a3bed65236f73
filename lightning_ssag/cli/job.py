"""A job: the model, data and Trainer that a config and its flags describe."""

import argparse
import json
from collections.abc import Mapping, Sequence
from typing import Any

import yaml
from jsonargparse import Namespace
from lightning.pytorch import LightningDataModule, LightningModule, Trainer, seed_everything

from lightning_ssag.cli.parser import job_parser, parse

_REQUIRED = object()


class Job:
    """A checked config that builds fresh parts as often as it is asked. It never changes.

    Keys are spelled as flags are: `model.lr`, `model.network.hidden`, `data.root`, `trainer.max_steps`.
    """

    def __init__(self, config: Namespace) -> None:
        self._config = config

    @classmethod
    def from_arguments(cls, args: Sequence[str]) -> "Job":
        """Read `--config NAME`, any number of times, and flags such as `--model.lr 0.2`, which win over configs."""
        picker = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
        picker.add_argument("-c", "--config", action="append", default=[])
        picked, flags = picker.parse_known_args(args)
        config = parse([*(f"--config={name}" for name in picked.config), *flags])
        if config.get("model") is None:
            raise ValueError("No model is given. Pass a config that has one, such as --config mnist.yaml.")
        return cls(config)

    def with_settings(self, settings: Mapping[str, Any]) -> "Job":
        """A copy with these keys changed. Values are builtins, as in a config."""
        config, flags = self._config.clone(), []
        for key, value in settings.items():
            place = self._place(key)
            if place is not None and type(value) is type(config[place]) and isinstance(value, int | float):
                config[place] = value  # parsing would take a hundred times as long, and could find no fault
            else:
                flags.append(f"--{key}={value if isinstance(value, str) else json.dumps(value)}")
        return Job(
            parse([f"--config={job_parser().dump(config, 'json', skip_none=False)}", *flags]) if flags else config
        )

    def get(self, key: str, default: Any = _REQUIRED) -> Any:
        """The value of `key`. Raises KeyError if the job has no such key and there is no `default`."""
        if (place := self._place(key)) is not None:
            value = self._config.clone()[place]
            return value.as_dict() if isinstance(value, Namespace) else value
        if default is _REQUIRED:
            raise KeyError(key)
        return default

    def _place(self, key: str) -> str | None:
        """`key` with the `init_args` that a flag may leave out."""
        node, path = self._config, []
        for name in key.split("."):
            if isinstance(node, Namespace) and name not in vars(node) and "init_args" in vars(node):
                node, path = node.init_args, [*path, "init_args"]
            if not isinstance(node, Namespace) or name not in node:
                return None
            node, path = node[name], [*path, name]
        return ".".join(path)

    def dump(self) -> str:
        """Every setting, as YAML that `--config` reads."""
        return job_parser().dump(self._config, skip_none=False)

    def as_dict(self) -> dict[str, Any]:
        return yaml.safe_load(self.dump())

    def build_model(self) -> LightningModule:
        """Seeds first, so equal values of `seed_everything` give equal initial weights."""
        seed = self._config.seed_everything
        if seed is not False:
            seed_everything(None if seed is True else seed, workers=True, verbose=False)
        return self._build("model")

    def build_data(self) -> LightningDataModule:
        if self._config.get("data") is None:
            raise ValueError("The config has no data section. Name a data module there, as mnist.yaml does.")
        return self._build("data")

    def build_trainer(self, **overrides: Any) -> Trainer:
        """An override, such as `callbacks=[]` or `logger=False`, replaces the config's value."""
        config = self._config.trainer.clone()
        for key in overrides:
            config.pop(key, None)
        built = job_parser().instantiate(Namespace(trainer=config), instantiate_groups=False).get("trainer", {})
        return Trainer(**{**built, **overrides})

    def _build(self, key: str) -> Any:
        return job_parser().instantiate(Namespace(**{key: self._config[key].clone()}), instantiate_groups=False)[key]
