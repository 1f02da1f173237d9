"""Why the store refuses a change."""

from raretail_engine.errors import RaretailError


class StoreError(RaretailError):
    """The database cannot be used as it is."""


class MissingError(RaretailError):
    """There is no such thing, or none that the viewer may know of."""


class NotAllowedError(RaretailError):
    """The viewer may see it, but not change it."""


class ConflictError(RaretailError):
    """The request does not fit the present state."""


class QueueFullError(RaretailError):
    """The user has as many unfinished jobs as are allowed."""


class LeaseLost(BaseException):
    """The task is no longer this worker's. Not an Exception, so that a model's own handlers let it through."""
