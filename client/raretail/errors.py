"""The errors of the HTTP client. An invalid spec raises SpecError, and a failed job JobFailedError, as locally."""

from raretail_engine.errors import RaretailError


class JobCancelledError(RaretailError):
    """The job was cancelled. `job.result()` has what its finished runs found."""


class ServiceError(RaretailError):
    """The service refused a request, or did not answer it. `status` is the HTTP status, if there was one."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class UnreachableError(ServiceError):
    """No answer came, despite retries."""


class AccessError(ServiceError):
    """401 or 403: the token is missing, revoked or not enough."""


class NotFoundError(ServiceError):
    """404: there is no such job, or it is another's private one."""


class ConflictError(ServiceError):
    """409: the request does not fit the job's state."""


class LimitError(ServiceError):
    """413 or 429: one of the server's limits."""
