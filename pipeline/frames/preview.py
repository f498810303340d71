"""A frame stretched for the eye."""

import numpy as np

from skymodel.arrays import Array, robust_sigma


def stretched(pixels: Array, longest_side_px: int) -> Array:
    """Grey levels from 0 to 255, binned down to about `longest_side_px`, with the sky a dark grey."""
    bin_px = -(-max(pixels.shape) // longest_side_px)
    height, width = (size // bin_px for size in pixels.shape)
    binned = pixels[: height * bin_px, : width * bin_px].reshape(height, bin_px, width, bin_px).mean(axis=(1, 3))
    known = binned[np.isfinite(binned)][::7]
    sky, noise = (float(np.median(known)), robust_sigma(known) or float(known.std())) if len(known) else (0.0, 1.0)
    in_sigmas = np.nan_to_num(binned - sky) / (noise or 1.0)
    return np.asarray(np.clip(22 + 60 * np.arcsinh(in_sigmas / 5), 0, 255), np.uint8)
