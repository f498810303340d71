"""The exception tree. Every message says what went wrong and what to do next."""


class RavenwatchError(Exception):
    """Base of every error that Ravenwatch raises on purpose."""


class InputError(RavenwatchError, ValueError):
    """A file, option or request that cannot be used as given."""


class FieldError(InputError):
    """Bad input for which one field of a request is to blame."""

    def __init__(self, field: str, message: str) -> None:
        super().__init__(message)
        self.field = field


class PropagationError(RavenwatchError):
    """An element set gives no believable position at the time asked for."""
