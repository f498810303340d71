"""How a bank's hypotheses stand, layer by layer."""

from collections.abc import Hashable
from math import prod
from typing import Any, TypeVar

from pydantic import BaseModel

from estimator.filters.banks import FlatBank, Hierarchy, Layer

_Datum = TypeVar("_Datum")
_MOST_COMBINATIONS = 400
_SURE = 0.9


def is_small(layers: list[Layer]) -> bool:
    """Whether a flat bank, with an expert for every combination, is cheap enough to run live."""
    traits = {layer.trait for layer in layers}
    counts = (len({value for layer in layers if layer.trait == trait for value in layer.values}) for trait in traits)
    return prod(counts) <= _MOST_COMBINATIONS


def standings(hierarchy: Hierarchy[_Datum], flat: FlatBank[_Datum] | None) -> list[dict[str, Any]]:
    """A `weight` is the HME's, which is quick to commit and is no probability. A `probability` is the flat bank's.

    `chosen` is the choice with a probability of 0.9 or more; or, with no flat bank, the one that was promoted.
    """
    entries = []
    for layer in hierarchy.layers:
        weights = hierarchy.layer_weights(layer).tolist()
        chances: list[Any] = flat.layer_weights(layer).tolist() if flat else [None] * len(weights)
        choices = [
            {"value": _plain(value), "weight": weight, "probability": chance}
            for value, weight, chance in zip(layer.values, weights, chances, strict=True)
        ]
        if flat:
            chosen = [index for index, chance in enumerate(chances) if chance >= _SURE]
        else:
            chosen = [
                index for index, value in enumerate(layer.values) if hierarchy.chosen.get(layer.trait, ()) == value
            ]
        is_explained = bool((flat or hierarchy).fits.any())
        entries.append(
            {
                "name": layer.name,
                "weight": hierarchy.top_weights[layer.name],
                "explained": is_explained,
                "chosen": chosen[0] if chosen and is_explained else None,
                "choices": choices,
            }
        )
    return entries


def _plain(value: Hashable) -> object:
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json", exclude_none=True)
    if hasattr(value, "_asdict"):
        return {key: _plain(part) for key, part in value._asdict().items()}
    return list(value) if isinstance(value, tuple) else value
