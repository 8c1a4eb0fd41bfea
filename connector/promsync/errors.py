"""The one family of exceptions. Messages are safe to log: no secret, answer or record number."""


class PromsyncError(Exception):
    """Any failure that promsync can explain."""


class InputError(PromsyncError):
    """A file, setting or argument cannot be used."""


class InvalidResponseError(PromsyncError):
    """One response cannot be scored. Others are not affected."""


class ServerError(PromsyncError):
    """A server failed, or refused a request."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class StoppedError(PromsyncError):
    """The process was asked to stop."""

    def __init__(self) -> None:
        super().__init__("stopped on request; the next run goes on from here")
