"""Attitude from a light curve with no pointing mode assumed, by Coder's (2016) Rao-Blackwellized particle filter.

Start with `filter`, whose docstring maps each step to the paper's equations. It takes the points of `light_curve` and
the tuning of `settings`, and draws on the Singer model in `dynamics`, the facets of `brdf_approximation` and the
compiled loops of `particle_kernels`. Its posterior is a `cloud`, which `measures` compares with pointing modes and
`history` joins into an attitude ephemeris. `follower` runs all this on a stream of measurements.

`wahba` stands apart: it finds an attitude from vectors measured on board.

Quaternions are scalar last and rotate body vectors into GCRS. Angular rates are about the body's axes.
"""
