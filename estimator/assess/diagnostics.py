"""Why an estimate is what it is: the history of the probabilities, the particles, and the orbit's residuals."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from estimator.attitude.cloud import ParticleCloud
from estimator.mode.mixture import ModeSnapshot
from estimator.orbit.tracker import Residual
from estimator.signature.display import SignatureDisplay
from estimator.signature.findings import SignatureFindings
from skymodel.arrays import Array
from skymodel.time.utc import format_utc

_Item = TypeVar("_Item")
# A document has all of the latest points and about this many of the earlier ones, which is enough for a plot.
_LATEST_POINTS = 400
_EARLIER_POINTS = 800
# Above this probability that the model is accurate, the signature's share would not show in a plot.
_SURELY_ACCURATE = 0.999


@dataclass(frozen=True)
class ModeHistory:
    """The modes' probabilities after each point, with what is needed to revise them in hindsight.

    Attributes:
        by_model: The snapshots of the model's own filters.
        accuracy: The probability, as it now stands, that the model is accurate and not a rough drawing.
        findings: What the signature said at its last review.
    """

    by_model: list[ModeSnapshot]
    accuracy: float
    findings: SignatureFindings | None

    @property
    def snapshots(self) -> list[ModeSnapshot]:
        """All the snapshots, revised."""
        return self.revised(self.by_model)

    def revised(self, snapshots: list[ModeSnapshot]) -> list[ModeSnapshot]:
        """Mix into each snapshot the signature's verdict after its pass, as far as the model is rough."""
        if self.accuracy > _SURELY_ACCURATE or self.findings is None or not snapshots:
            return snapshots
        mixture = self.findings.mixture
        by_pass = np.vstack([mixture.mode_probabilities[:-1], self.findings.mode_probabilities])
        starts_tai_s = [observed.start_tai_s for observed in mixture.passes]
        times_tai_s = [snapshot.tai_s for snapshot in snapshots]
        pass_numbers = np.maximum(np.searchsorted(starts_tai_s, times_tai_s, "right") - 1, 0)

        probabilities = self.accuracy * np.array([snapshot.probabilities for snapshot in snapshots])
        probabilities += (1 - self.accuracy) * by_pass[pass_numbers]
        return [snapshot._replace(probabilities=row) for snapshot, row in zip(snapshots, probabilities, strict=True)]


@dataclass(frozen=True)
class Diagnostics:
    """The evidence behind an assessment. It is a copy, so another thread may read it while the estimators go on.

    Attributes:
        names: The names of the model's pointing modes, followed by `unexplained`.
        moments: The state of the model's own filters after each point.
        cloud: The latest sample of the particle filter's posterior.
        residuals: The orbit filter's residuals in the angles.
        mode_history: What revises `moments` by the signature, where the model has proved rough.
        signature: The signature's forecasts and coverage, for plotting.
    """

    names: list[str]
    moments: list[ModeSnapshot]
    cloud: ParticleCloud | None
    residuals: list[Residual]
    mode_history: ModeHistory | None = None
    signature: SignatureDisplay | None = None

    @cached_property
    def document(self) -> dict[str, Any]:
        """The diagnostics as JSON, in columns. The latest points are all there, and the earlier ones are thinned."""
        residuals = _thinned(self.residuals)
        snapshots = _thinned(self.moments)
        if self.mode_history:
            snapshots = self.mode_history.revised(snapshots)

        shape = (len(snapshots), len(self.names))
        probabilities = np.array([snapshot.probabilities for snapshot in snapshots]).reshape(shape)
        # `unexplained` predicts no magnitude.
        expected = np.array([[*snapshot.expected_magnitudes, np.nan] for snapshot in snapshots]).reshape(shape)
        modes = [
            {"name": name, "probability": _rounded(probabilities[:, n], 4), "magnitude": _rounded(expected[:, n], 3)}
            for n, name in enumerate(self.names)
        ]
        return {
            "time": [format_utc(snapshot.tai_s) for snapshot in snapshots],
            "modes": modes,
            "particles": self.cloud.quaternions.round(3).tolist() if self.cloud else [],
            "signature": self.signature.document if self.signature else None,
            "residuals": {
                "time": [format_utc(residual.tai_s) for residual in residuals],
                "east_arcsec": _rounded(np.array([residual.east_arcsec for residual in residuals]), 2),
                "north_arcsec": _rounded(np.array([residual.north_arcsec for residual in residuals]), 2),
                "used": [residual.is_used for residual in residuals],
            },
        }


def _thinned(items: list[_Item]) -> list[_Item]:
    earlier = items[:-_LATEST_POINTS]
    return earlier[:: len(earlier) // _EARLIER_POINTS + 1] + items[-_LATEST_POINTS:]


def _rounded(values: Array, decimals: int) -> list[float | None]:
    """Round values for JSON, which has null in place of NaN."""
    return [value if np.isfinite(value) else None for value in values.round(decimals).tolist()]
