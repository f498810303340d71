"""Size, material and attitude of a body with a shape model, from its brightness.

The method is a bank of unscented filters, one for each hypothesis (LaPointe 2016), with Henderson's (2014) joint
estimates of size. Read it from the bottom up:

- `layout` names the parts of the state, and `motion` has the dynamics and the measurement models.
- `experts` runs the filters, and `batch` refits them to the whole light curve.
- `inference` weighs them, tests whether any fits, and searches for sizes if none does.
- `initial_conditions`, `tracker` and `follower` apply that to a real object as its magnitudes stream in.
- `sizes` and `observability` study one pass: what its size is, and what the pass could determine.
"""
