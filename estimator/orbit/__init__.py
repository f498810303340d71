"""Orbit determination from angles.

For whole files, start with `determination.determine_orbits`. It fits each object with `fit.fit_orbit`, an iterated
Kalman smoother over an `arc`. The fit starts from an element set (`a_priori`, `from_elements`) or from the angles alone
(`initial_orbit`). `screening` and `selection` then tell outliers, unmodelled forces and `burns` apart, `clocks` checks
the sites' times, and `products` writes the result as an ephemeris or an element set.

For angles as they arrive, start with `tracker.OrbitTracker`, which runs the unscented `filter` and the same fit now and
then. `experts` weighs the burns that a model file declares, and `element_history` finds burns in element sets alone.

`state` gives the layout of the state vector, and `noise_model` the process and measurement noise.
"""
