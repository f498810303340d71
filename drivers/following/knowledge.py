"""What has been learned of one mount, in a form that can be stored."""

import logging
from typing import Any

from pydantic import TypeAdapter, ValidationError

from drivers.following.response import RateDrive, RateResponse
from drivers.ways import TrackingMethod

_RESPONSES = TypeAdapter(dict[TrackingMethod, RateResponse])
_log = logging.getLogger(__name__)


class MountKnowledge:
    """The measured responses of a mount, over what is known of its driver.

    Attributes:
        drives: The kinds of rate command that the driver can send. It sets them on connecting.
        measured: The responses that have been measured, by method.
    """

    def __init__(self) -> None:
        self.drives: dict[TrackingMethod, RateDrive] = {}
        self.measured: dict[TrackingMethod, RateResponse] = {}

    def response(self, method: TrackingMethod) -> RateResponse:
        """Return the best knowledge of one of the `drives`: as it was measured, or else its prior."""
        return self.measured.get(method) or self.drives[method].prior

    def to_document(self) -> dict[str, Any]:
        """Return the measured responses as JSON."""
        return dict(_RESPONSES.dump_python(self.measured, mode="json"))

    def load(self, document: dict[str, Any]) -> None:
        """Take over a `document` from `to_document`. One that cannot be read only means measuring again."""
        try:
            self.measured = _RESPONSES.validate_python(document)
        except ValidationError as error:
            _log.warning("What was stored about the mount cannot be read, so it will be measured again: %s", error)
