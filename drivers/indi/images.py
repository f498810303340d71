"""The images that an INDI camera sends: FITS files for exposures, and bare pixels for a stream."""

import io
import zlib
from dataclasses import replace

import numpy as np

from drivers.errors import DeviceError
from drivers.protocols import Exposure
from skymodel.arrays import Array
from skymodel.errors import InputError
from skymodel.files.fits import first_image, fits_hdus
from skymodel.files.gps_stamps import GPS_SIGMA_S, CardText, stamp_from_cards

# A receiver's time that is further than this from the computer's is taken to be damaged.
_MAX_GPS_DISAGREEMENT_S = 60.0


def decode_blob(content: bytes, suffix: str) -> tuple[Array, CardText]:
    """Decode the image of an exposure.

    Args:
        content: A FITS file, which may be packed by zlib (`.fits.z`) or tile-compressed (`.fits.fz`).
        suffix: The format that the camera says it has, for the error message.

    Returns:
        The pixels, indexed [row, column], with a colour image's planes averaged; and a reader of the header's cards.
    """
    try:
        with fits_hdus(io.BytesIO(content)) as units:
            hdu, _ = first_image(units)
            image = hdu.parsed()
            pixels = image.data.mean(axis=0, dtype=np.float32) if image.data.ndim == 3 else np.array(image.data)
            wanted = [keyword for keyword in image.header if keyword.startswith(("GPS_", "QHY_", "DATE-OBS", "YBIN"))]
            cards = {keyword: str(image.header[keyword]).strip() for keyword in wanted}
    except InputError as error:
        raise DeviceError(f"the camera sent a {suffix} image that cannot be read: {error}") from None
    return pixels, lambda *keywords: next((cards[keyword] for keyword in keywords if cards.get(keyword)), "")


def timed_by_gps(exposure: Exposure, text: CardText) -> Exposure:
    """Give an `exposure` the time of the camera's own receiver, if the cards that `text` reads hold a valid one."""
    stamp = stamp_from_cards(text, exposure.duration_s)
    if stamp is None or abs(stamp.start_tai_s - exposure.start_tai_s) > _MAX_GPS_DISAGREEMENT_S:
        return exposure
    return replace(
        exposure,
        start_tai_s=stamp.start_tai_s,
        duration_s=stamp.duration_s,
        sigma_time_s=GPS_SIGMA_S,
        is_gps_timed=True,
        row_delay_s=stamp.row_delay_s,
    )


def decode_stream(content: bytes, suffix: str, shape: tuple[int, int], bits: int, saturation_adu: int) -> Array:
    """Decode a frame of a raw stream, and put it on the scale of the camera's exposures.

    Args:
        content: Its bytes, which are packed by zlib if `suffix` ends in `.z`.
        shape: Its height and width.
        bits: The depth at which the camera streams. INDI sends 8 bits, and puts more through the sRGB curve first.
        saturation_adu: The largest count of an exposure.

    Raises:
        DeviceError: If it has another size.
    """
    size = shape[0] * shape[1]
    try:
        content = zlib.decompressobj().decompress(content, 3 * size + 1) if suffix.endswith(".z") else content
    except zlib.error:
        content = b""
    if len(content) not in (size, 3 * size):
        raise DeviceError(f"the camera streams frames of {len(content):,} bytes, where {size:,} pixels were asked for")
    levels = np.arange(256) / 255
    if bits > 8:
        levels = 65535 * np.where(levels <= 0.04045, levels / 12.92, ((levels + 0.055) / 1.055) ** 2.4)
    else:
        levels = saturation_adu * levels
    planes = np.rint(levels).astype(np.uint16)[np.frombuffer(content, np.uint8)].reshape(*shape, -1)
    return np.asarray(planes[..., 0] if len(content) == size else planes.mean(axis=-1, dtype=np.float32))
