"""What a user can say about a file of responses, on the command line or in a job."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path

from promsync.dates import DateOrder


@dataclass(frozen=True)
class ReadOptions:
    chosen: bool = True
    """The user named the instruments. Otherwise they are candidates, to be found in the file."""
    for_sync: bool = False
    """Results will be written. So the file is checked through first, and other forms in it are passed over."""
    dictionary: Path | None = None
    encoding: str | None = None
    sheet: str | None = None
    record_id: str | None = None
    ids_optional: bool = False
    """With no record id column, each row stands for one person."""
    date_order: DateOrder | None = None
    zone: tzinfo | None = None
    missing_codes: Collection[str] = ()
    also_score: Collection[str] = ()
    patient_field: str | None = None
    """Empty for the record id."""
    patient_system: str | None = None
