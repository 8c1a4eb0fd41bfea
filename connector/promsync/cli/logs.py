"""Logs go to standard error, as text or as JSON lines."""

import logging
import re
import sys
from datetime import UTC, datetime

import orjson

log = logging.getLogger("promsync")
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Users' text must not steer a terminal."""
    return _CONTROL.sub("\ufffd", text)


class _Handler(logging.Handler):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def emit(self, record: logging.LogRecord) -> None:
        level, message = record.levelname.lower(), record.getMessage()
        if self._as_json:
            time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
            extra = {key: getattr(record, key) for key in ("job", "response", "summary") if hasattr(record, key)}
            line = orjson.dumps({"time": time, "level": level, "message": message, **extra}).decode()
        else:
            line = printable(message if level == "info" else f"{level}: {message}").replace("\n", "\n  ")
        # Looked up each time, since a progress bar swaps it to keep itself at the bottom.
        print(line, file=sys.stderr, flush=True)


def set_up_logging(as_json: bool = False) -> None:
    log.handlers = [_Handler(as_json)]
    log.setLevel(logging.INFO)
    log.propagate = False
    # Libraries log URLs, and ours can hold a medical record number or a hook's secret.
    if not logging.root.handlers:
        logging.root.addHandler(logging.NullHandler())
