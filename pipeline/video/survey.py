"""Setting the stars apart from everything else in a stretch of video, with no catalogue.

The stars all move alike, whether the telescope follows them, an object or nothing. So their drift is the velocity that
the most tracklets share. A source that keeps its place among them is a star, and only its outbursts are of interest.

Time is counted in frames here, and velocities are in pixels a frame, as x + iy.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from pipeline.detect.sources import as_xy
from pipeline.video.detection import STACK_FRAMES, THRESHOLD_SIGMAS, BlockDetections, positions_px
from pipeline.video.linking import UNLINKED, link
from skymodel.arrays import Array, robust_sigma

# The drift is measured afresh in each epoch, as the mount wanders.
EPOCH_FRAMES = 4 * STACK_FRAMES
# Two velocities agree if they part by less than this in an epoch, plus a fraction for distortion and field rotation.
_AGREEMENT_PX = 1.0
_AGREEMENT_FRACTION = 0.06
# A source that strays further than this from its place among the stars, plus that fraction, is no star.
_STRAY_PX = 4.0
# Above this SNR, seeing and not noise limits a star's velocity.
_AMPLE_SNR = 40.0
# A short tracklet that has gone this far along with the stars is one of them.
_TELLING_TRAVEL_PX = 6.0
# Stars that move faster than this show that the telescope is following something else. They pass it in a few frames.
FAST_PX_PER_FRAME = 0.5
# A detection this near to a star is that star, unless it outshines the star's low level by this factor, and by this
# many sigma of the twinkling.
_SAME_SOURCE_PX = 4.0
_WANTED_PX = 6.0
_OUTBURST_RATIO = 3.0
_TWINKLING_SIGMAS = 5.5
_MIN_TWINKLING_FRAMES = 12
_NEIGHBOURS = 8
_LOW_LEVEL_PERCENTILE = 20
# A lone detection that is longer than this many times its width is a piece of a star's trail.
_MAX_GLINT_ELONGATION = 2.5
_MAX_GLINTS = 400
# A pixel that is hot in this many stacks is a defect.
_MIN_HOT_STACKS = 3

# The straight path of a fast source, which may be a star: its frames, its first position, its velocity and its flux.
CROSSING = np.dtype(
    [("first", float), ("last", float), ("start_px", complex), ("velocity_px", complex), ("flux_adu", float)]
)


@dataclass(frozen=True)
class Tracklet:
    """The detections of one source in consecutive images, or a lone detection, which is called a glint.

    Attributes:
        detections: `DETECTION` records, in order.
        is_stacked: Whether the images are stacks.
    """

    detections: Array
    is_stacked: bool

    @property
    def span_frames(self) -> float:
        """The number of frames from its first detection to its last."""
        return float(self.detections["number"][-1] - self.detections["number"][0])

    @property
    def velocity_px(self) -> complex:
        """Its mean motion in a frame."""
        first_px, last_px = positions_px(self.detections[[0, -1]])
        return complex(last_px - first_px) / max(self.span_frames, 1)


@dataclass(frozen=True)
class Survey:
    """What a stretch of video shows.

    Attributes:
        first_number: The stretch's first frame.
        frame_count: Its length.
        candidates: The tracklets and the glints that are not stars.
        unlisted_glints: How many more glints there were, which are too faint or too long to be candidates.
        drift_px: The stars' velocity in each epoch, or None if too few are seen to tell.
        stars_px: Where the stars that are known well enough to be subtracted were in the first frame.
        star_fluxes_adu: Their fluxes in one frame.
        hot_px: The hot pixels.
        crossings: A `CROSSING` record for each fast tracklet.
    """

    first_number: int
    frame_count: int
    candidates: list[Tracklet]
    unlisted_glints: int
    drift_px: Array | None
    stars_px: Array
    star_fluxes_adu: Array
    hot_px: Array
    crossings: Array

    def shift_px(self, numbers: Array) -> Array:
        """Return how far the stars have moved from the first frame to the frames with these `numbers`."""
        return _shift_px(self.drift_px, numbers - self.first_number)


def survey(blocks: Sequence[BlockDetections], wanted_px: complex | None = None) -> Survey:
    """Link the detections of a stretch of video, and sort them into stars and candidates.

    Args:
        blocks: The detections in its consecutive blocks of frames.
        wanted_px: Where an object is known to be at its start. A tracklet that begins there is never taken for a star.
    """
    first_number = blocks[0].first_number
    frame_count = sum(block.frame_count for block in blocks)
    in_frames = np.concatenate([block.in_frames for block in blocks])
    in_stacks = np.concatenate([block.in_stack for block in blocks])
    hot_px = [pixel for block in blocks for pixel in block.hot_px]
    frame_labels = link(in_frames, 1)
    tracklets = _grouped(in_frames, frame_labels, False) + _grouped(in_stacks, link(in_stacks, STACK_FRAMES), True)
    glints = in_frames[frame_labels == UNLINKED]
    drift_px = _star_drift_px(tracklets, first_number, frame_count)
    crossings = np.array([_crossing(tracklet) for tracklet in tracklets if _is_fast(tracklet)], CROSSING)

    stars = _Stars(drift_px, first_number)
    if drift_px is not None:
        tracklets, outbursts = stars.take_from(tracklets, wanted_px)
        glints = np.concatenate([glints[~stars.explain(glints)], outbursts])
    glint_count = len(glints)
    glints = glints[glints["length_px"] < _MAX_GLINT_ELONGATION * np.maximum(glints["sigma_px"], 1)]
    glints = glints[np.argsort(-glints["snr"])[:_MAX_GLINTS]]

    candidates = tracklets + [Tracklet(glints[row : row + 1], False) for row in range(len(glints))]
    defects_px = np.array([pixel for pixel, count in Counter(hot_px).items() if count >= _MIN_HOT_STACKS], complex)
    stars_px, fluxes_adu = stars.table()
    return Survey(
        first_number,
        frame_count,
        candidates,
        glint_count - len(glints),
        drift_px,
        stars_px,
        fluxes_adu,
        defects_px,
        crossings,
    )


def _is_fast(tracklet: Tracklet) -> bool:
    is_travelling = abs(tracklet.velocity_px) * tracklet.span_frames > _TELLING_TRAVEL_PX
    return not tracklet.is_stacked and is_travelling and abs(tracklet.velocity_px) > FAST_PX_PER_FRAME


def _crossing(tracklet: Tracklet) -> tuple[float, float, complex, complex, float]:
    detections = tracklet.detections
    first, last = detections["number"][[0, -1]]
    start_px = complex(positions_px(detections[0]))
    return first, last, start_px, tracklet.velocity_px, float(np.median(detections["flux_adu"]))


def _grouped(detections: Array, labels: Array, is_stacked: bool) -> list[Tracklet]:
    order = np.flatnonzero(labels != UNLINKED)
    order = order[np.argsort(labels[order], kind="stable")]
    groups = np.split(detections[order], 1 + np.flatnonzero(np.diff(labels[order])))
    return [Tracklet(group, is_stacked) for group in groups if len(group)]


def _shift_px(drift_px: Array | None, offsets: Array) -> Array:
    """Integrate the epochs' velocities up to these numbers of frames from the start."""
    if drift_px is None:
        return np.zeros(np.shape(offsets), complex)
    epochs = np.clip(offsets // EPOCH_FRAMES, 0, len(drift_px) - 1).astype(int)
    at_epoch_starts_px = EPOCH_FRAMES * (np.cumsum(drift_px) - drift_px)
    return np.asarray(at_epoch_starts_px[epochs] + drift_px[epochs] * (offsets - EPOCH_FRAMES * epochs))


def _epoch_velocities(tracklet: Tracklet, first_number: int) -> tuple[Array, Array, Array]:
    """Fit a line in each epoch where a tracklet has three detections.

    Returns:
        Those epochs, the velocity in each, and the frames that it was measured over.
    """
    offsets = tracklet.detections["number"] - first_number
    epochs, firsts, counts = np.unique(offsets // EPOCH_FRAMES, return_index=True, return_counts=True)
    from_mean = offsets - np.repeat(np.add.reduceat(offsets, firsts) / counts, counts)
    covariances = np.add.reduceat(from_mean * positions_px(tracklet.detections), firsts)
    variances = np.add.reduceat(from_mean**2, firsts)
    spans = offsets[firsts + counts - 1] - offsets[firsts]
    is_fitted = counts >= 3
    return epochs[is_fitted].astype(int), covariances[is_fitted] / variances[is_fitted], spans[is_fitted]


def _star_drift_px(tracklets: list[Tracklet], first_number: int, frame_count: int) -> Array | None:
    """Find the velocity that the most sources share in each epoch. Return None unless most epochs have one."""
    epoch_count = -(-frame_count // EPOCH_FRAMES)
    voters: dict[tuple[int, bool], list[tuple[complex, float, float]]] = {}
    for tracklet in tracklets:
        snr = min(float(np.median(tracklet.detections["snr"])), _AMPLE_SNR)
        for epoch, velocity_px, span in zip(*_epoch_velocities(tracklet, first_number), strict=True):
            # One source's successive flashes must not outvote the rest, so a voter lasts or else travels.
            is_travelling = abs(velocity_px) > 1 and abs(velocity_px) * span > 2 * _TELLING_TRAVEL_PX
            if span > EPOCH_FRAMES / 2 or is_travelling:
                voters.setdefault((epoch, tracklet.is_stacked), []).append((velocity_px, span, snr))

    drift_px = np.full(epoch_count, np.nan, complex)
    support = np.ones(epoch_count)
    for (epoch, _), votes in voters.items():
        velocities_px, spans, snrs = np.array(votes).T
        tolerances_px = _AGREEMENT_PX / spans.real + _AGREEMENT_FRACTION * np.abs(velocities_px)
        agrees = np.abs(velocities_px[:, None] - velocities_px) < np.maximum(tolerances_px[:, None], tolerances_px)
        # Of two groups of one size the faster is the stars, since the telescope follows the other.
        scores = agrees.sum(axis=1) + 0.1 * np.abs(velocities_px) / (1 + np.abs(velocities_px))
        if scores.max() > max(support[epoch], 2):
            support[epoch] = scores.max()
            is_member = agrees[scores.argmax()]
            drift_px[epoch] = _weighted_median(velocities_px[is_member], (snrs * spans).real[is_member])

    known = np.flatnonzero(np.isfinite(drift_px))
    if len(known) < epoch_count / 2:
        return None
    return np.asarray(np.interp(np.arange(epoch_count), known, drift_px[known]))


def _weighted_median(values: Array, weights: Array) -> complex:
    """The weighted median of each part of some complex values, interpolated so that of two it is their mean."""
    parts = []
    for part in (values.real, values.imag):
        order = np.argsort(part)
        parts.append(np.interp(weights.sum() / 2, np.cumsum(weights[order]) - weights[order] / 2, part[order]))
    return complex(*parts)


class _Stars:
    """The stars of a stretch of video, at their places in its first frame."""

    def __init__(self, drift_px: Array | None, first_number: int) -> None:
        self._drift_px = drift_px
        self._first_number = first_number
        self._is_fast = drift_px is not None and np.median(np.abs(drift_px)) > FAST_PX_PER_FRAME
        self._tracklets: list[Tracklet] = []
        self._tree: KDTree | None = None
        self._ceilings_adu = np.zeros(0)

    def take_from(self, tracklets: list[Tracklet], wanted_px: complex | None) -> tuple[list[Tracklet], Array]:
        """Keep the stars among some tracklets, and return the other tracklets and the stars' outbursts as glints."""
        others = []
        short = []
        for tracklet in tracklets:
            shift_px = complex(np.diff(self._shift_px(tracklet.detections[[0, -1]]))[0])
            travel_px = abs(shift_px)
            is_telling = tracklet.span_frames >= EPOCH_FRAMES - STACK_FRAMES or travel_px > _TELLING_TRAVEL_PX
            is_wanted = wanted_px is not None and abs(positions_px(tracklet.detections[0]) - wanted_px) < _WANTED_PX
            # The midpoint of a fast star's trail is uncertain, but still far from standing still.
            own_shift_px = tracklet.velocity_px * tracklet.span_frames
            is_swept = self._is_fast and travel_px > _TELLING_TRAVEL_PX and abs(own_shift_px - shift_px) < travel_px / 2
            is_straying = self._stray_px(tracklet) > _STRAY_PX + _AGREEMENT_FRACTION * travel_px
            if not is_swept and (is_wanted or is_straying):
                others.append(tracklet)
            elif is_telling:
                self._tracklets.append(tracklet)
            else:
                short.append(tracklet)
        self._index()

        outbursts = [tracklets[0].detections[:0]]
        for star in self._tracklets:
            if not (star.is_stacked or self._is_fast):
                outbursts.append(star.detections[~self.explain(star.detections)])
        others += [tracklet for tracklet in short if self.explain(tracklet.detections).mean() < 0.5]
        return others, np.concatenate(outbursts)

    def explain(self, detections: Array) -> Array:
        """Say whether each detection is a star at its usual brightness."""
        if self._tree is None or not len(detections):
            return np.zeros(len(detections), bool)
        distances_px, rows = self._tree.query(as_xy(self._among_stars_px(detections)), _NEIGHBOURS)
        is_near = distances_px < (_SAME_SOURCE_PX + detections["length_px"])[:, None]
        # Close stars are sometimes seen as one, so their ceilings are not told apart.
        ceilings_adu = np.where(is_near, self._ceilings_adu.take(rows, mode="clip"), 0).max(axis=1)
        # A source that only just passes the threshold has been helped over it by the noise.
        is_usual = (detections["flux_adu"] < ceilings_adu) | (detections["snr"] < 1.5 * THRESHOLD_SIGMAS)
        return np.asarray(is_near.any(axis=1) & is_usual)

    def table(self) -> tuple[Array, Array]:
        """Return the places and the fluxes of the slow stars that keep within a pixel of one place, each once."""
        places_px: list[complex] = []
        fluxes_adu = []
        # A stack shows more of a faint star's light, and a long tracklet is the least likely to be a blend.
        ordered = sorted(self._tracklets, key=lambda star: (not star.is_stacked, -star.span_frames))
        for star in [] if self._is_fast else ordered:
            points_px = self._among_stars_px(star.detections)
            place_px = complex(np.median(points_px.real), np.median(points_px.imag))
            low_adu, usual_adu = np.percentile(star.detections["flux_adu"], [_LOW_LEVEL_PERCENTILE, 50])
            is_new = np.abs(np.array(places_px) - place_px).min(initial=np.inf) > _SAME_SOURCE_PX
            if is_new and np.median(np.abs(points_px - place_px)) < 1 and usual_adu < 2 * low_adu:
                places_px.append(place_px)
                fluxes_adu.append(usual_adu)
        return np.array(places_px, complex), np.array(fluxes_adu)

    def _index(self) -> None:
        """Note where the stars have been, and how bright each may become by itself."""
        if not self._tracklets:
            return
        # Twinkling changes the flux from each frame to the next, as a rotation that the frames resolve does not.
        jitters = [
            robust_sigma(np.diff(np.log(star.detections["flux_adu"]))) / np.sqrt(2)
            for star in self._tracklets
            if not star.is_stacked and len(star.detections) >= _MIN_TWINKLING_FRAMES
        ]
        ratio = max(_OUTBURST_RATIO, np.exp(_TWINKLING_SIGMAS * np.percentile(jitters or [0], 75)))

        places_px = []
        ceilings_adu = []
        for star in self._tracklets:
            own_px = np.unique(2 * np.round(self._among_stars_px(star.detections) / 2))
            places_px += own_px.tolist()
            ceilings_adu += [ratio * np.percentile(star.detections["flux_adu"], _LOW_LEVEL_PERCENTILE)] * len(own_px)
        # Each place is listed once, with the highest ceiling of the tracklets that have been there.
        order = np.argsort(ceilings_adu)[::-1]
        unique_px, firsts = np.unique(np.array(places_px)[order], return_index=True)
        self._tree = KDTree(as_xy(unique_px))
        self._ceilings_adu = np.array(ceilings_adu)[order][firsts]

    def _stray_px(self, tracklet: Tracklet) -> float:
        """How far a tracklet moves among the stars, apart from the jitter of single frames."""
        points_px = self._among_stars_px(tracklet.detections)
        length = max(min(len(points_px) // 4, 2 if tracklet.is_stacked else EPOCH_FRAMES // 2), 1)
        means_px = points_px[: len(points_px) // length * length].reshape(-1, length).mean(axis=1)
        return float(abs(complex(np.ptp(means_px.real), np.ptp(means_px.imag))))

    def _shift_px(self, detections: Array) -> Array:
        return _shift_px(self._drift_px, detections["number"] - self._first_number)

    def _among_stars_px(self, detections: Array) -> Array:
        return np.asarray(positions_px(detections) - self._shift_px(detections))
