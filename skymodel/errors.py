"""The exception tree. Every message says what went wrong and what to do next."""


class RavenwatchError(Exception):
    """The base of every error that Ravenwatch raises on purpose."""


class InputError(RavenwatchError, ValueError):
    """A file, option or request cannot be used as given."""


class FieldError(InputError):
    """One field of a request cannot be used as given.

    Args:
        field: The name of the field at fault, which is kept as an attribute.
        message: What is wrong with it, and what to do next.
    """

    def __init__(self, field: str, message: str) -> None:
        super().__init__(message)
        self.field = field


class PropagationError(RavenwatchError):
    """An element set gives no believable position at the time asked for."""
