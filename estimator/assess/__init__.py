"""All the estimators of one object, run together, and the verdict that they add up to.

Start with `assessor`, which hands each measurement to the estimators that can use it. `verdicts` averages what a
model's filters and the learned signature say. The result is an `assessment`, and `diagnostics` holds the evidence for
it. `light_curves` and `shape_study` drive an assessor over whole files, for the `characterize` and `shape` commands.
"""
