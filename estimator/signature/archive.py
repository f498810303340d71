"""Light curves made into passes with no other estimator, for a signature that has many to learn from."""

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

_BATCH = 1024


class ArchiveReader:
    """Give it one object's measurements in time order, any number at a time, and `take` the passes.

    Args:
        element_sets: The object's, at least one. Each pass has the nearest.
    """

    def __init__(self, norad_id: int, element_sets: Iterable[ElementSet]) -> None:
        self._orbits = PassOrbits(element_sets)
        self._collector = PassCollector(norad_id)
        self._foreign = ForeignTracks()
        self._colours = Colours()
        self._unpropagated = 0

    @property
    def misplaced(self) -> int:
        """How many points were left out because the elements cannot be right for them."""
        return self._collector.misplaced + self._unpropagated

    def add(self, measurements: Sequence[Measurement]) -> None:
        for orbit, run in self._orbits.runs([point for point in measurements if point.site]):
            try:
                foreign = set(self._foreign.add(run, orbit))
                own = [point for point in run if point not in foreign]
                for first in range(0, len(own), _BATCH):
                    if photometry := photometry_of(own[first : first + _BATCH], orbit, self._colours):
                        self._collector.add(photometry, self._colours.band)
            except PropagationError:
                self._unpropagated += len(run)

    def take(self) -> list[ObservedPass]:
        """Those that have ended or grown since it was last asked."""
        return self._collector.take()
