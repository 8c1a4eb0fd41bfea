"""What every HTTP call has in common: timeouts, TLS, retries, and errors that are safe to log."""

import logging
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Any, TypeVar
from urllib.parse import urlsplit

import requests
import tenacity

from promsync.errors import ServerError, StoppedError

log = logging.getLogger(__name__)
_T = TypeVar("_T")
_TRANSIENT = (408, 425, 429, 500, 502, 503, 504)
_LONGEST_WAIT = 300
_REMEDIES = {
    401: "the credentials were not accepted; check them",
    403: "access is denied; check the credentials, their rights and any auth.scope",
    404: "nothing is at that address; check the url",
}


class TransientError(ServerError):
    """A failure that may pass."""

    def __init__(self, message: str, status: int | None = None, wait: float = 0) -> None:
        super().__init__(message, status)
        self.wait = wait


def origin(url: str) -> tuple[str, str, int] | None:
    try:
        parts = urlsplit(url)
        return parts.scheme, parts.hostname or "", parts.port or (443 if parts.scheme == "https" else 80)
    except ValueError:
        return None


def address(url: str) -> str:
    """A URL as the name of a server: the same whichever way it is spelled."""
    _, host, port = origin(url) or ("", "", 443)
    return host + ("" if port in (80, 443) else f":{port}") + urlsplit(url).path.rstrip("/")


def server_time(reply: requests.Response) -> datetime:
    """Cursors follow the server's clock, since ours may be ahead of it."""
    return _http_date(reply.headers.get("Date", "")) or datetime.now(UTC)


def status_error(who: str, status: int, detail: str = "", wait: float = 0) -> ServerError:
    """Servers repeat what they were sent, so `detail` must never be their own words."""
    if 300 <= status < 400:
        detail = "redirects are not followed, since they would carry the credentials; set url to the final address"
    detail = detail or _REMEDIES.get(status, "")
    message = f"{who} answered HTTP {status}" + (f": {detail}" if detail else "")
    return TransientError(message, status, wait) if status in _TRANSIENT else ServerError(message, status)


def retry_after(reply: requests.Response) -> float:
    header = reply.headers.get("Retry-After", "").strip()
    if header.isascii() and header.isdigit():
        return float(header)
    moment = _http_date(header)
    return max(0.0, (moment - server_time(reply)).total_seconds()) if moment else 0


def _http_date(text: str) -> datetime | None:
    try:
        moment = parsedate_to_datetime(text)
    except ValueError:
        return None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


@dataclass(frozen=True)
class Transport:
    timeout: float = 60
    retries: int = 4
    backoff: float = 0.5
    verify: bool | str = True
    client_certificate: str | tuple[str, str] | None = None
    stop: threading.Event = field(default_factory=threading.Event)

    @property
    def arguments(self) -> dict[str, Any]:
        return {"timeout": self.timeout, "cert": self.client_certificate, "allow_redirects": False}

    def pause(self, seconds: float) -> None:
        if self.stop.wait(seconds):
            raise StoppedError

    def call(self, who: str, attempt: Callable[[], _T], *, retry: bool = True) -> _T:
        retrying = tenacity.Retrying(
            retry=tenacity.retry_if_exception(lambda e: isinstance(e, TransientError) and e.wait <= _LONGEST_WAIT),
            stop=tenacity.stop_after_attempt(1 + self.retries if retry else 1),
            wait=self._wait,
            sleep=self.pause,
            before_sleep=_announce,
            reraise=True,
        )
        outcome: _T = retrying(self._attempt, who, attempt)
        return outcome

    def _wait(self, state: tenacity.RetryCallState) -> float:
        error = state.outcome.exception() if state.outcome else None
        backoff = tenacity.wait_exponential(self.backoff, max=30) + tenacity.wait_random(0, self.backoff)
        return max(backoff(state), error.wait if isinstance(error, TransientError) else 0)

    def _attempt(self, who: str, attempt: Callable[[], _T]) -> _T:
        self.pause(0)
        # The text of these exceptions holds the URL, and so perhaps a medical record number.
        try:
            return attempt()
        except requests.exceptions.SSLError as error:
            if "EOF" in str(error):
                raise TransientError(f"{who} closed the TLS connection; check client_cert if it needs one") from None
            raise ServerError(f"TLS with {who} failed; set ca_file for a private CA, and check client_cert") from None
        except requests.Timeout:
            raise TransientError(f"{who} did not answer within {self.timeout:g} s; see the timeout setting") from None
        except requests.RequestException as error:
            raise TransientError(
                f"{who} could not be reached ({type(error).__name__}); check the url and the network"
            ) from None


def _announce(state: tenacity.RetryCallState) -> None:
    log.warning("%s. Trying again in %.1f s", state.outcome and state.outcome.exception(), state.upcoming_sleep)
