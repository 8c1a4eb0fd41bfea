"""A file does not say which project it is from, so by default the job's name stands for that.

Two configs may use one name. Record 1 of the second would then replace record 1 of the first, another patient's.
"""

from promsync.errors import InputError
from promsync.exchange import Delivery, response_key
from promsync.fhir.sink import FhirSink
from promsync.sync.protocols import Sink, Source


def refuse_anothers_id(source: Source, sink: Sink) -> None:
    """For a job with no state: what a server has under its id is its own, if most of it is on the same patients."""
    if not isinstance(sink, FhirSink) or not next(sink.inventory(), None):
        return
    batches = ([Delivery.of(response_key(source.id, r), r) for r in batch.responses] for batch in source.read(None, []))
    same = next(filter(None, map(sink.same_patients, batches)), [])
    if same.count(True) > same.count(False):
        return
    raise InputError(
        f"{sink.client.who} has scores from a source called {source.id}, which do not match this file. If they are "
        f"another job's, give this source an `id` of its own. If they are this job's, set id = \"{source.id}\""
    )
