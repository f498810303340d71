"""What a satellite looks like, and how it turns: shape, reflectance, pointing and rigid-body motion.

Start at `model.TargetModel`, the schema of a model file. It is made of flat facets (`facet`, `shapes`), each with a
reflectance law (`reflectance`, and the laws themselves in `brdf`). `pointing` gives the attitude under a pointing mode,
and `brightness` the flux in that attitude. For the filters, `bodies` packs many models into arrays and `rigid_body`
propagates them, both in compiled kernels.
"""
