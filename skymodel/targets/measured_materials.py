"""Named materials: the fits of Ngan et al. (2005), from Henderson (2014), appendix A.

The green channel stands for the V band.
"""

# The laws that were fitted, each with the keys of a material table that its numbers fill.
_FITTED_KEYS = {
    "lambertian": ("albedo",),
    "ward": ("albedo", "specular", "roughness"),
    "ward-duer": ("albedo", "specular", "roughness"),
    "blinn-phong": ("albedo", "specular", "exponent"),
    "lafortune": ("albedo", "specular", "c_xy", "c_z", "exponent"),
    "cook-torrance": ("albedo", "specular", "fresnel", "roughness"),
    "he": ("albedo", "specular", "length_um", "height_um", "refractive_index"),
    "ashikhmin-shirley": ("albedo", "specular", "fresnel", "exponent"),
}
LAW_NAMES = tuple(_FITTED_KEYS)

# In the order of the laws above. The Lambertian albedo is that of the Cook-Torrance fit's base.
_FITS: dict[str, tuple[tuple[float, ...], ...]] = {
    "brushed-aluminium": (
        (0.0356,),
        (0.0304, 0.0537, 0.00845),
        (0.0356, 0.0344, 0.00785),
        (0.028, 0.0187, 2.43e4),
        (0.0287, 0.0576, -0.577, 0.577, 7.51e3),
        (0.0356, 0.06, 0.59, 0.00776),
        (0.028, 0.0693, 33.1, 0.146, 14.4),
        (0.0363, 0.0341, 0.999, 3.41e4),
    ),
    "black-oxidised-steel": (
        (0.0152,),
        (0.00876, 0.0298, 0.198),
        (0.00768, 0.0213, 0.181),
        (0.0156, 0.00559, 62),
        (0.0215, 0.257, -0.608, 0.51, 72.5),
        (0.0152, 0.182, 0.035, 0.19),
        (0.0159, 0.757, 4.05, 0.481, 1.17),
        (0.0136, 0.237, 0.0488, 43.9),
    ),
    "black-plastic": (
        (0.005,),
        (0.00288, 0.0259, 0.331),
        (0.00309, 0.0166, 0.32),
        (0.0142, 0.00114, 192),
        (0.01, 0.0894, -0.638, 0.431, 14.1),
        (0.005, 0.0765, 0.136, 0.325),
        (0.00528, 0.103, 11.9, 1.73, 2.03),
        (8.58e-5, 0.0266, 0.903, 13.6),
    ),
}


def measured_material(name: str, law: str = "cook-torrance") -> dict[str, object]:
    """The material table of a model file for one fit to a measured material.

    Args:
        name: The material, in any case. American spellings are understood.
        law: The reflectance law whose fit is wanted, one of `LAW_NAMES`.

    Raises:
        ValueError: If there is no such fit.
    """
    canonical_name = name.lower().replace("aluminum", "aluminium").replace("oxidized", "oxidised")
    if canonical_name not in _FITS:
        raise ValueError(f"no material is named {name!r}; write {', '.join(_FITS)}, or a table with a law")
    if law not in _FITTED_KEYS:
        raise ValueError(f"no law is named {law!r}; write {', '.join(_FITTED_KEYS)}")
    values = _FITS[canonical_name][LAW_NAMES.index(law)]
    return {"name": canonical_name, "law": law, **dict(zip(_FITTED_KEYS[law], values, strict=True))}
