"""The values that pass between a source, the run loop and a sink, so that none has to import another."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from hashlib import blake2b
from itertools import islice
from typing import Any, Literal, TypeVar

from promsync.scoring.engine import score
from promsync.scoring.values import Response, Result

Action = Literal["created", "updated", "retracted", "unchanged", "held"]
_T = TypeVar("_T")


def response_key(source_id: str, response: Response) -> str:
    """The identifiers of everything written derive from this, so it can never change."""
    instrument = response.plan.name if response.plan else ""
    # REDCap calls a form's only copy instance 1 once the form is made repeating.
    parts = (source_id, response.record, response.event, response.instance or "1", response.form, instrument)
    return blake2b("\x1f".join(parts).encode(errors="surrogatepass"), digest_size=16).hexdigest()


def unsynced_key(source_id: str, response: Response) -> str:
    """Outside a sync, a response may have no id. Its subject and date then keep it apart."""
    resource = response.resource or {"id": response.record}
    return response_key(
        source_id if "id" in resource else f"{source_id} {resource.get('subject')} {response.date}", response
    )


def chunks(values: Iterable[_T], size: int) -> Iterator[list[_T]]:
    remaining = iter(values)
    while chunk := list(islice(remaining, size)):
        yield chunk


@dataclass(slots=True)
class Batch:
    responses: Sequence[Response]
    records: Sequence[str] = ()
    """Records that were read whole: any response of theirs that is not here is gone."""
    total: int | None = None
    """How many records the run will read, if known."""


@dataclass(slots=True)
class Delivery:
    key: str
    instrument: str
    response: Response | None = None
    """None when it has vanished from the source."""
    result: Result | None = None
    """None when the sink should hold no score for it."""

    @classmethod
    def of(cls, key: str, response: Response) -> "Delivery":
        return cls(key, response.plan.name if response.plan else "", response, score(response))


@dataclass(slots=True)
class Parcel:
    """A delivery as one sink would hold it."""

    delivery: Delivery
    content: bytes | None = None
    """What the ledger fingerprints. None when the sink should hold nothing."""
    payload: Any = None
    hold: str = ""
    """Why the sink cannot take it."""
    may_pass: bool = False
    """The hold may pass with no edit at the source, as when a patient is registered later."""
    stale: bool = False
    """The sink knows that it holds something else, whatever the ledger says."""
    was_held: bool = False


@dataclass(slots=True)
class Receipt:
    parcel: Parcel
    action: Action
    reason: str = ""
    server_fault: bool = False
    """It was refused in a way that may be about the server, and not about this response."""
