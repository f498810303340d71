"""Source detection: finding the stars, points and streaks in one frame's pixels.

Start at `extraction`, which runs the steps below in order. Positions and vectors in a frame are complex, x + iy,
in pixels from the centre of the first pixel stored; images are indexed [y, x].

1. `scene` subtracts the sky background and measures the noise.
2. `star_shape` fits the stars' point-spread function (PSF) and trail, with the model in `trail_model`.
3. `peaks` applies the matched filter for a point source and centroids its peaks.
4. If the stars are trailed, `trailed_stars` fits them, and `tracked_points` finds the point sources among them.
5. `streaks` searches for streaks: `radon` proposes lines, `streak_fit` fits each one on a `strip` of resampled pixels,
   and `streak_vetting` rejects the false ones.

`sources` holds the records that these steps return, `pixel_passes` their compiled loops over whole images, and
`half_flux` the measure of star size that autofocus uses.
"""
