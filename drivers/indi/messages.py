"""The messages of an INDI driver, among which a refusal may be the only sign that a command has failed."""

from collections.abc import Sequence

_COMPLAINT_MARKS = ("[ERROR]", "[WARNING]")
_QUIET_MARKS = ("[INFO]", "[DEBUG]", "[SCOPE]", "[DBG")
# Drivers give these warnings for commands that they carry out, or whenever they like.
_HARMLESS = (
    "Stopping Tracking",
    "Enforcing the pier side",
    "Southern Hemisphere support",
    "does not have a shutter",
    "focal length is missing",
    "aperture is missing",
    "is in the warning zone",
    "is in the danger zone",
    "conditions in the danger zone",
    "Failed to save configuration",
    "Geographic coordinates are not yet defined",
)
_MAX_LENGTH = 300


class DriverMessages:
    """What one driver has said lately.

    Args:
        ignored: Parts of further messages that the owner knows to be harmless.

    Attributes:
        complaints: How many errors and warnings there have been, so that one after a command can be told.
        last: The latest message that is more than information, since this was last emptied.
    """

    def __init__(self, ignored: Sequence[str]) -> None:
        self._harmless = [text.casefold() for text in (*_HARMLESS, *ignored)]
        self.complaints = 0
        self.last = ""

    def add(self, message: str) -> None:
        """Take note of a `message`."""
        if message.startswith(_QUIET_MARKS) or any(text in message.casefold() for text in self._harmless):
            return
        self.last = " ".join(message.split())[:_MAX_LENGTH]
        self.complaints += message.startswith(_COMPLAINT_MARKS)

    @property
    def note(self) -> str:
        """The last message in brackets, to follow the text of an error, or nothing if there is none."""
        return f" ({self.last})" if self.last else ""
