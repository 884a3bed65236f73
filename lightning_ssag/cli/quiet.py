"""Keeps out of the output what Lightning says on every run, and what a user cannot act on."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_HARMLESS_WARNINGS = (
    "does not have many workers",
    "is smaller than the logging interval",
    "LeafSpec",
    "Using ModelCheckpoint with manual optimization",
)
_CHATTER = re.compile(
    r"Tip: |[GTH]PU available|LOCAL_RANK: |Seed set to|`Trainer.fit` stopped|Restor(ing|ed all) states|Loaded model weights"
)
_CHATTY_LOGGERS = (
    "lightning.pytorch.utilities.rank_zero",
    "lightning.fabric.utilities.rank_zero",
    "lightning.fabric.utilities.seed",
    "lightning.pytorch.accelerators.cuda",
)


def _is_news(record: logging.LogRecord) -> bool:
    return not _CHATTER.search(record.getMessage())


@contextmanager
def quiet() -> Iterator[None]:
    with warnings.catch_warnings():
        for text in _HARMLESS_WARNINGS:
            warnings.filterwarnings("ignore", f"(?s).*{re.escape(text)}")
        for name in _CHATTY_LOGGERS:
            logging.getLogger(name).addFilter(_is_news)
        try:
            yield
        finally:
            for name in _CHATTY_LOGGERS:
                logging.getLogger(name).removeFilter(_is_news)
