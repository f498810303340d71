"""Things that look like stars in each frame, but move steadily among them through a series."""

from collections import deque
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial import KDTree
from scipy.special import comb

from pipeline.detect.sources import Sources, as_xy
from pipeline.reduce.reduction import Reduction
from pipeline.solve.offsets import commonest_offset
from skymodel.arrays import Array

_WINDOW = 9
_MOST_TRANSIENTS = 80
_FALSE_TRACKS = 2e-4  # expected in each frame
_SPEED_TOLERANCE = 0.01  # frame times jitter, and tracks bend
_FOLLOWING_TOLERANCE = 0.3  # between some two frames, since guiding moves it now and then
_LONGEST_GAP_S = 600.0


@dataclass(frozen=True)
class Mover:
    """Source `row` of `reduction`; movers with the same `chain` are one object.

    `stars_behind` are those near it, as another frame shows them: in its own they may be merged with it.
    """

    reduction: Reduction
    row: int
    chain: int
    rate_px_s: complex
    stars_behind: Sources
    keeps_its_pixel: bool


@dataclass
class _Member:
    """A frame of the series, with its sources on the star field of the series' first frame."""

    reduction: Reduction
    tai_s: float
    aligned_px: Array
    transform: Array
    chains: dict[int, int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.tree = KDTree(as_xy(self.aligned_px))

    @property
    def sources(self) -> Sources:
        return self.reduction.around.stars

    def covers(self, aligned_px: Array) -> Array:
        own_px = (aligned_px - self.transform[0]) / self.transform[1]
        info = self.reduction.info
        return np.asarray(
            (np.abs(own_px.real / info.width_px - 0.5) < 0.49) & (np.abs(own_px.imag / info.height_px - 0.5) < 0.49)
        )


class MoverLinker:
    """Feed it frames in time order. A mover is reported once luck could hardly have lined it up."""

    def __init__(self) -> None:
        self._window: deque[_Member] = deque(maxlen=_WINDOW)
        self._chains = 0

    def add(self, reduction: Reduction) -> list[Mover]:
        """The movers newly confirmed, in this frame and in the few before it."""
        tai_s = reduction.info.tai_s
        if tai_s is None or reduction.shape.sets_points_apart or len(reduction.around.stars) < 4:
            return []
        if self._window and tai_s == self._window[-1].tai_s:
            return []
        member = self._aligned(reduction, tai_s)
        if member is None:
            self._window.clear()
            member = _Member(reduction, tai_s, reduction.around.stars.positions_px, np.array([0, 1, 0], complex))
        self._window.append(member)
        return self._link() if len(self._window) >= 3 else []

    def _aligned(self, reduction: Reduction, tai_s: float) -> _Member | None:
        """By the stars alone, so that a series with no plate solution is linked too."""
        if not self._window or not 0 < tai_s - self._window[-1].tai_s < _LONGEST_GAP_S:
            return None
        last = self._window[-1]
        positions_px = reduction.around.stars.positions_px
        reach_px = 2 * reduction.shape.fwhm_px
        offset_px, votes = commonest_offset(positions_px[:30], last.sources.positions_px[:30], reach_px)
        if votes < 4:
            return None
        terms = np.column_stack([np.ones(len(positions_px)), positions_px, positions_px.conjugate()])
        transform = last.transform + np.array([last.transform[1] * offset_px, 0, 0])
        for share in (1.5, 0.5, 0.3):
            distance_px, rows = last.tree.query(as_xy(terms[:150] @ transform))
            near = np.flatnonzero(distance_px < share * reach_px)
            if len(near) < max(4, 0.25 * min(len(positions_px), len(last.aligned_px), 30)):
                return None
            used = 3 if len(near) >= 12 else 2
            transform = np.zeros(3, complex)
            transform[:used] = np.linalg.lstsq(terms[near, :used], last.aligned_px[rows[near]], rcond=None)[0]
        return _Member(reduction, tai_s, terms @ transform, transform)

    def _transients(self, member: _Member) -> Array:
        """Rows with nothing of like brightness in the same place in most other frames that cover it."""
        seen, covered = np.zeros((2, len(member.aligned_px)))
        reach_px = 0.6 * member.reduction.shape.fwhm_px + abs(member.reduction.shape.trail_px) / 4
        for other in self._window:
            if other is not member:
                distance_px, rows = other.tree.query(as_xy(member.aligned_px))
                is_there = distance_px < reach_px + 2 * member.sources.sigma_px
                seen += is_there & (other.sources.snr[rows] > member.sources.snr / 4)
                covered += other.covers(member.aligned_px)
        return np.flatnonzero((covered > 0) & (seen <= covered // 4))[:_MOST_TRANSIENTS]

    def _link(self) -> list[Mover]:
        members = list(self._window)
        rows = [self._transients(member) for member in members]
        times_s = np.array([member.tai_s - members[-1].tai_s for member in members])
        # Every line runs through the newest frame: those that end earlier were tried when their end was new.
        lines = [line for first in range(len(members) - 1) for line in self._lines(members, rows, times_s, first)]
        movers = []
        taken = set[tuple[int, int]]()
        for _, stops, rate_px_s in sorted(lines, key=lambda line: line[0]):
            if taken.isdisjoint(stops):
                taken.update(stops)
                known = [members[index].chains[row] for index, row in stops if row in members[index].chains]
                self._chains += not known
                chain = known[0] if known else self._chains
                for index, row in stops:
                    if chain not in members[index].chains.values() and row not in members[index].chains:
                        members[index].chains[row] = chain
                        movers.append(self._mover(members[index], row, chain, rate_px_s))
        return movers

    def _mover(self, member: _Member, row: int, chain: int, rate_px_s: complex) -> Mover:
        other = max(self._window, key=lambda candidate: abs(candidate.tai_s - member.tai_s))
        offsets_px = other.aligned_px - member.aligned_px[row]
        reach_px = 4 * member.reduction.shape.fwhm_px
        itself_px = rate_px_s * (other.tai_s - member.tai_s)
        is_near = (np.abs(offsets_px) < reach_px) & (np.abs(offsets_px - itself_px) > reach_px / 4)
        behind_px = member.sources.positions_px[row] + offsets_px[is_near] / member.transform[1]
        stars_behind = replace(other.sources[is_near], positions_px=behind_px)
        own_px = member.sources.positions_px[row]
        keeps_its_pixel = any(
            abs((near.transform - member.transform) @ [1, own_px, own_px.conjugate()] - travel_px)
            < _FOLLOWING_TOLERANCE * abs(travel_px)
            for near in self._window
            for travel_px in [rate_px_s * (near.tai_s - member.tai_s)]
        )
        return Mover(member.reduction, row, chain, rate_px_s / member.transform[1], stars_behind, keeps_its_pixel)

    def _lines(
        self, members: list[_Member], rows: list[Array], times_s: Array, first: int
    ) -> list[tuple[float, list[tuple[int, int]], complex]]:
        """Expected lucky finds, (frame, row) stops and rate, of each credible line from `first` to the newest."""
        last = len(members) - 1
        shape = members[-1].reduction.shape
        starts, ends = (grid.ravel() for grid in np.meshgrid(rows[first], rows[last]))
        ends_px = members[last].aligned_px[ends]
        rates_px_s = (members[first].aligned_px[starts] - ends_px) / times_s[first]
        travel_px = np.abs(rates_px_s * times_s[first])
        # The faintest of its points sets how many other transients could have stood in for them.
        weakest_snr = np.minimum(members[first].sources.snr[starts], members[last].sources.snr[ends])
        stops = {first: starts, last: ends}
        luck = np.ones(len(starts))
        for index in range(first + 1, last):
            member = members[index]
            candidates = rows[index]
            if not len(candidates):
                continue
            predicted_px = ends_px + rates_px_s * times_s[index]
            miss_px, nearest = KDTree(as_xy(member.aligned_px[candidates])).query(as_xy(predicted_px))
            floor_px = 0.3 * shape.sigma_px + 2 * member.sources.sigma_px[candidates[nearest]]
            is_hit = miss_px < 2 * floor_px + _SPEED_TOLERANCE * travel_px
            stops[index] = np.where(is_hit, candidates[nearest], -1)
            rivals = _as_bright(member, candidates, np.minimum(weakest_snr, member.sources.snr[candidates[nearest]]))
            area_px = member.reduction.info.width_px * member.reduction.info.height_px
            luck *= np.where(is_hit, np.minimum(rivals * np.pi * (miss_px + floor_px) ** 2 / area_px, 1), 1)
        hits = sum(found >= 0 for found in stops.values())
        luck *= _as_bright(members[first], rows[first], weakest_snr) * _as_bright(
            members[last], rows[last], weakest_snr
        )
        luck *= comb(last - first - 1, hits - 2) * last
        is_credible = (luck < _FALSE_TRACKS) & (2 * hits > last - first + 1) & (travel_px > 2 * shape.fwhm_px)
        return [
            (
                float(luck[line]),
                [(index, int(found[line])) for index, found in stops.items() if found[line] >= 0],
                complex(rates_px_s[line]),
            )
            for line in np.flatnonzero(is_credible & (hits >= 3))
        ]


def _as_bright(member: _Member, candidates: Array, snr: Array) -> Array:
    ascending = np.sort(member.sources.snr[candidates])
    return np.asarray(np.maximum(len(ascending) - np.searchsorted(ascending, 0.7 * snr), 1))
