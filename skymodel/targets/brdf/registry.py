"""The list of reflectance laws. A new law needs its own file in this folder, and one line here."""

from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any

from skymodel.targets.brdf.optics import Angles, Surface

# Each of these modules defines `SCHEMA` and `KERNELS`. Error messages list the laws in this order.
LAW_MODULES = (
    "lambertian",
    "ward",
    "blinn_phong",
    "lafortune",
    "cook_torrance",
    "he",
    "ashikhmin_shirley",
)

LawKernel = Callable[[Surface, Angles], float]


def law_schemas() -> list[Any]:
    """The schema class of every law."""
    return [module.SCHEMA for module in _modules()]


def law_kernels() -> dict[int, LawKernel]:
    """The compiled kernel of every law, by its law code.

    Raises:
        ValueError: If two laws have the same code.
    """
    kernels: dict[int, LawKernel] = {}
    for module in _modules():
        for code, law_kernel in module.KERNELS.items():
            if code in kernels:
                raise ValueError(f"{module.__name__}: another law has the code {code}; choose one that is free")
            kernels[code] = law_kernel
    return kernels


def _modules() -> list[ModuleType]:
    # The laws are imported on demand, since their schemas use `evaluation`, which uses this list.
    return [import_module(f"skymodel.targets.brdf.{name}") for name in LAW_MODULES]
