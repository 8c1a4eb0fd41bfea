"""A file does not say which project it is from, so by default the job's name stands for that.

Two configs may use one name. Record 1 of the second would then replace record 1 of the first, another patient's.
"""

from promsync.errors import InputError
from promsync.exchange import Delivery, response_key
from promsync.fhir.sink import FhirSink
from promsync.sync.protocols import Sink, Source


def refuse_anothers_id(source: Source, sink: Sink) -> None:
    """For a job with no state: what a server has under its id is its own, if any of it is on the same patient."""
    if not isinstance(sink, FhirSink) or not next(sink.inventory(), None):
        return
    for batch in source.read(None, []):
        if sink.recognises([Delivery.of(response_key(source.id, response), response) for response in batch.responses]):
            return
    raise InputError(
        f"{sink.client.who} has scores from a source called {source.id}, and none matches this file. If they are "
        f"another job's, give this source an `id` of its own. If they are this job's, set id = \"{source.id}\""
    )
