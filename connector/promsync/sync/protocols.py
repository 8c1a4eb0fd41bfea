"""All that the run loop knows of sources and sinks. Each lives for one run."""

from collections.abc import Collection, Iterator, Sequence
from typing import Protocol

from promsync.exchange import Batch, Delivery, Parcel, Receipt


class Source(Protocol):
    id: str
    """Names the project or server in every key. Set by `open`."""
    settings: str
    """Whatever the source learned in `open` that could change a score."""
    cursor: str
    """Where the next run should start, once `read` has ended."""
    read_everything: bool
    """`read` gave all there is, whatever the cursor."""
    private_records: bool
    """Record ids identify patients."""

    def open(self) -> None: ...

    def read(self, cursor: str | None, retry: Collection[str]) -> Iterator[Batch]:
        """What changed since the cursor, or everything without one; and the records to retry."""

    def reread(self, records: Sequence[str]) -> Iterator[Batch]:
        """A second look, before anything of these records is taken for deleted."""


class Sink(Protocol):
    name: str

    def open(self) -> None:
        """Refuse a bad set-up, without writing."""

    def is_new(self) -> bool:
        """It is known to hold nothing, whatever the ledger says."""

    def inventory(self) -> Iterator[tuple[str, str]]:
        """The key and instrument of each response that it holds for this job."""

    def prepare(self, deliveries: Sequence[Delivery]) -> list[Parcel]: ...

    def write(self, parcels: Sequence[Parcel], dry_run: bool) -> Iterator[Receipt]:
        """A receipt means that the write will last. ServerError means that the sink is down."""

    def finish(self) -> None: ...
