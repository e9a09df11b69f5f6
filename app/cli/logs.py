"""The log: a JSON object per line on stderr, so that no text can forge a line."""

import json
import logging
import traceback
from datetime import UTC, datetime


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info and record.exc_info[0]:
            # An exception's own message is left out: it can quote covariates.
            frames = traceback.extract_tb(record.exc_info[2])
            line["exception"] = record.exc_info[0].__name__
            line["traceback"] = [f"{frame.filename}:{frame.lineno} in {frame.name}" for frame in frames]
        return json.dumps(line, default=str)


def handler() -> logging.Handler:
    made = logging.StreamHandler()
    made.setFormatter(_JsonLines())
    return made


def configure(level: str) -> None:
    from celery.signals import setup_logging

    logging.basicConfig(
        handlers=[handler()],
        level=max(logging.WARNING, logging.getLevelNamesMapping()[level.upper()]),
        force=True,
    )
    logging.captureWarnings(True)
    for ours in ("gmcp_bandit", "app", "worker"):
        logging.getLogger(ours).setLevel(level.upper())
    # Celery leaves logging alone only if something listens to this signal.
    setup_logging.connect(lambda **_: None, weak=False)
