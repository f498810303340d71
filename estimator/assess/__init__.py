"""All the estimators of one object, run together, and the verdict that they add up to."""
