"""Light curves made into passes with no other estimator running, for a signature that has many to learn from."""

from collections.abc import Iterable, Sequence

from estimator.curve.colours import Colours
from estimator.curve.foreign_tracks import ForeignTracks
from estimator.curve.pass_orbits import PassOrbits
from estimator.curve.photometry import photometry_of
from estimator.signature.collector import PassCollector
from estimator.signature.passes import ObservedPass
from skymodel.elements.element_set import ElementSet
from skymodel.errors import PropagationError
from skymodel.measurements.record import Measurement

_POINTS_PER_BATCH = 1024  # bounds the memory that the geometry of a long curve takes


class ArchiveReader:
    """Turns one object's measurements into passes. `add` them in time order, any number at a time, and then `take`.

    Points whose angles show them to be another object's are left out, and the rest are brought to one band.

    Args:
        norad_id: The object's catalogue number.
        element_sets: The object's, at least one. Each pass is placed by the nearest in time.
    """

    def __init__(self, norad_id: int, element_sets: Iterable[ElementSet]) -> None:
        self._orbits = PassOrbits(element_sets)
        self._collector = PassCollector(norad_id)
        self._foreign_tracks = ForeignTracks()
        self._colours = Colours()
        self._unpropagated_count = 0

    @property
    def misplaced(self) -> int:
        """How many points were left out because the elements cannot be right for them."""
        return self._collector.misplaced + self._unpropagated_count

    def add(self, measurements: Sequence[Measurement]) -> None:
        """Take the next measurements. Those with no site are ignored."""
        for orbit, run in self._orbits.runs([point for point in measurements if point.site]):
            try:
                foreign = set(self._foreign_tracks.add(run, orbit))
                accepted = [point for point in run if point not in foreign]
                for first in range(0, len(accepted), _POINTS_PER_BATCH):
                    photometry = photometry_of(accepted[first : first + _POINTS_PER_BATCH], orbit, self._colours)
                    if photometry:
                        self._collector.add(photometry, self._colours.band)
            except PropagationError:
                self._unpropagated_count += len(run)

    def take(self) -> list[ObservedPass]:
        """Return the passes that have ended or grown since the last call."""
        return self._collector.take()
