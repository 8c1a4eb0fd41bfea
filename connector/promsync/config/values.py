"""The kinds of value that settings have."""

import ipaddress
import os
import re
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any, Self
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, BeforeValidator, ValidationInfo, model_validator

from promsync.errors import InputError
from promsync.files.text import read_document
from promsync.schema import Section

_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _duration(text: Any) -> timedelta:
    match = re.fullmatch(r"\s*(\d{1,6}(?:\.\d+)?)\s*([smhd])\s*", text.lower()) if isinstance(text, str) else None
    if not match:
        raise ValueError('must be a time in quotes, such as "30s", "15m", "6h" or "1d"')
    return timedelta(seconds=float(match[1]) * _UNITS[match[2]])


def check_url(url: str) -> str:
    try:
        parts = urlsplit(url := url.strip())
        well_formed = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        well_formed = False
    if not well_formed or parts.query or parts.fragment or re.search(r"\s", url):
        raise ValueError("must be an address that starts with https://, with no query")
    if "@" in parts.netloc:
        raise ValueError("must not hold a user name or password; use auth")
    return url


def check_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError('must be the name of a time zone, such as "America/Toronto" or "UTC"') from None
    return name


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    folder: Path = info.context or Path()
    return folder / path.expanduser()


Duration = Annotated[timedelta, BeforeValidator(_duration)]
Url = Annotated[str, AfterValidator(check_url)]
Zone = Annotated[str, AfterValidator(check_zone)]
LocalPath = Annotated[Path, AfterValidator(_beside_config)]


class Secret(Section):
    env: str | None = None
    file: LocalPath | None = None

    @model_validator(mode="before")
    @classmethod
    def _not_inline(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            raise ValueError('a secret is never written in the config; use { env = "NAME" } or { file = "path" }')
        return given

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if (self.env is None) == (self.file is None):
            raise ValueError("give either env or file")
        return self

    def read(self, key: str) -> str:
        """Read at each run, so that a secret can be changed under a running service."""
        try:
            value = read_document(self.file) if self.file else os.environ.get(self.env or "", "")
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
        if not value.strip():
            # If the secret itself was pasted where its name belongs, it must not be repeated.
            named = re.fullmatch(r"[A-Za-z_]\w{0,60}", self.env or "") and not re.search(
                r"[0-9A-Fa-f]{16}", self.env or ""
            )
            place = self.file or f"the environment variable {self.env if named else 'that it names'}"
            raise InputError(f"{key}: {place} is empty or not set; put the secret there")
        return value.strip()
