"""What every kind of video file offers."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, Protocol

from astropy.io import fits

from pipeline.frames.frame import FrameInfo
from pipeline.frames.read import MIN_SIDE_PX
from skymodel.arrays import Array
from skymodel.errors import InputError

# A dozen frames are held at once, which at this size is a gigabyte.
MAX_FRAME_PIXELS = 70_000_000
# A file that is cut short lacks a part of its frames. One whose header claims this many times what it holds, and more
# than a recording is likely to be, has a damaged header.
_MAX_CLAIM_RATIO = 1000
_LIKELY_MAX_BYTES = 64e9


@dataclass(frozen=True)
class Stamps:
    """What a file says of its frames' times.

    Attributes:
        times_s: Each frame's time, or NaN where it has none, shape (frames,). These are TAI seconds since 1970 if
            `is_dated`, and otherwise count from any origin.
        is_dated: Whether they are absolute.
        mark: Which instant of the exposure they are, or None if the format leaves that open.
        sigma_s: Their one-sigma error as the file implies it, if it does.
        are_nominal: Whether they follow from a stated frame rate, and so cannot show a dropped frame.
        start_tai_s: When the recording began, if the file says that apart from the frames' times.
        gps_tai_s: The middle of each exposure by the camera's own receiver, or NaN, shape (frames,).
    """

    times_s: Array
    is_dated: bool = False
    mark: Literal["start", "middle", "end"] | None = None
    sigma_s: float | None = None
    are_nominal: bool = False
    start_tai_s: float | None = None
    gps_tai_s: Array | None = None


class Video(Protocol):
    """A video file whose header has been read.

    Attributes:
        info: What is known of all its frames, with any warnings as notes. Its time is not used.
        frame_count: How many frames it has. For a compressed video this is only the container's claim until it is read.
        header: Its FITS header, if it has one.
    """

    info: FrameInfo
    frame_count: int
    header: fits.Header | None

    def blocks(self, length: int) -> Iterator[Array]:
        """Read the frames from the start, in blocks of shape (`length` or fewer, height, width).

        The pixels are uint8, uint16 or float32, with no NaN. A block's memory may be used again for the next.
        """

    def stamps(self) -> Stamps:
        """Return the frames' times, which may be known only once `blocks` has been read to its end."""


def check_frame_size(width_px: int, height_px: int) -> None:
    """Raise `InputError` unless frames of `width_px` by `height_px` can be measured."""
    if min(width_px, height_px) < MIN_SIDE_PX or width_px * height_px > MAX_FRAME_PIXELS:
        raise InputError(
            f"the header gives frames of {width_px} x {height_px} pixels, and they must have sides of {MIN_SIDE_PX} "
            f"or more and at most {MAX_FRAME_PIXELS // 10**6} megapixels; if it is damaged, copy the file again"
        )


def frames_present(claimed: int, frame_bytes: int, available_bytes: int) -> tuple[int, tuple[str, ...]]:
    """Compare the frames that a header claims with those that the file holds.

    Args:
        claimed: The header's count of frames.
        frame_bytes: The size of one.
        available_bytes: The size of the file after its header.

    Returns:
        How many whole frames can be read, and a warning if that is fewer than were claimed.

    Raises:
        InputError: If there is none, or the claim is absurd.
    """
    present = min(claimed, available_bytes // frame_bytes)
    claimed_bytes = claimed * frame_bytes
    if present < 1 or claimed_bytes > max(_MAX_CLAIM_RATIO * available_bytes, _LIKELY_MAX_BYTES):
        raise size_mismatch(claimed, frame_bytes, available_bytes)
    return present, (cut_short(present, claimed),) if present < claimed else ()


def size_mismatch(claimed: int, frame_bytes: int, available_bytes: int) -> InputError:
    """Return the error for a header that does not describe its file. The arguments are those of `frames_present`."""
    return InputError(
        f"the header claims {claimed:,} frames of {frame_bytes:,} bytes, but {available_bytes:,} bytes follow it; "
        "it is damaged, so copy the file again"
    )


def cut_short(present: int, claimed: int) -> str:
    """Return the warning for a file that holds only `present` of its `claimed` frames."""
    return f"the file is cut short: it holds {present:,} of its {claimed:,} frames, and those are measured"
