"""A frame scaled for display, with an asinh stretch that shows faint and bright sources together."""

import numpy as np

from skymodel.arrays import Array, robust_sigma

# The sky is a dark grey rather than black, so that its noise shows on both sides.
_SKY_GREY = 22
# The stretch is linear up to about this many sigmas above the sky, and logarithmic beyond.
_SOFTENING_SIGMAS = 5
# With this many grey levels for each e-fold of brightness, white is reached at about 120 sigmas.
_GREYS_PER_E_FOLD = 60


def stretched(pixels: Array, longest_side_px: int) -> Array:
    """Bin a frame down and stretch it.

    Args:
        pixels: The frame in any unit, shape (height, width). NaN is shown as sky.
        longest_side_px: The most pixels that the result may have on a side.

    Returns:
        Grey levels from 0 to 255, as uint8.
    """
    bin_px = -(-max(pixels.shape) // longest_side_px)  # rounded up
    height, width = (size // bin_px for size in pixels.shape)
    binned = pixels[: height * bin_px, : width * bin_px].reshape(height, bin_px, width, bin_px).mean(axis=(1, 3))

    sample = binned[np.isfinite(binned)][::7]
    sky = 0.0
    noise = 1.0
    if len(sample):
        sky = float(np.median(sample))
        noise = robust_sigma(sample) or float(sample.std()) or 1.0

    above_sky_sigmas = np.nan_to_num(binned - sky) / noise
    grey = _SKY_GREY + _GREYS_PER_E_FOLD * np.arcsinh(above_sky_sigmas / _SOFTENING_SIGMAS)
    return np.asarray(np.clip(grey, 0, 255), np.uint8)
