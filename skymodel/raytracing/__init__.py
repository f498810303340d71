"""Ray-traced spacecraft: a simulated truth that shares no shape, reflectance or attitude code with the estimators."""
