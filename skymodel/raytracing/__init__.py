"""Ray-traced spacecraft: a simulated truth that shares no shape, reflectance or attitude code with the estimators.

Testing an estimator on data from its own model would flatter it (the inverse crime). `scene` traces the light of a
non-convex body, `designs` draws such bodies at random, and `satellite` puts one in orbit and takes its light curves.
"""
