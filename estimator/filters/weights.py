"""The weights of a model's hypotheses, layer by layer, as an estimate reports them in `banks[]`."""

from collections.abc import Hashable
from math import prod
from typing import Any, TypeVar

from pydantic import BaseModel

from estimator.filters.banks import FlatBank, HierarchicalBank, Layer

_Measurement = TypeVar("_Measurement")
# A flat bank's cost grows with the product of the layers' sizes, and it has to keep up with the camera.
_MAX_COMBINATIONS = 400
# Below odds of nine to one, no value is reported as chosen.
_MIN_CHOSEN_PROBABILITY = 0.9


def fits_flat_bank(layers: list[Layer]) -> bool:
    """Whether a flat bank, with an expert for every combination of the values, is cheap enough to run live."""
    candidates: dict[str, set[Hashable]] = {}
    for layer in layers:
        candidates.setdefault(layer.parameter, set()).update(layer.values)
    return prod(len(values) for values in candidates.values()) <= _MAX_COMBINATIONS


def layer_summaries(
    hierarchy: HierarchicalBank[_Measurement], flat: FlatBank[_Measurement] | None
) -> list[dict[str, Any]]:
    """A JSON object for each layer, with the weights of its values.

    A `weight` is the HME's, which is quick to commit and is no probability. A `probability` is the flat bank's.
    The chosen value is the one with a probability of 0.9 or more; or, with no flat bank, the one that was promoted.
    None is chosen unless the measurements are `explained`, which means that some expert passes the chi-square test.

    Args:
        hierarchy: The hierarchical mixture of experts.
        flat: A flat bank over the same layers and measurements, if one was run.
    """
    entries = []
    for layer in hierarchy.layers:
        weights = hierarchy.layer_weights(layer).tolist()
        probabilities: list[Any]
        if flat:
            probabilities = flat.layer_weights(layer).tolist()
            winners = [index for index, value in enumerate(probabilities) if value >= _MIN_CHOSEN_PROBABILITY]
        else:
            probabilities = [None] * len(weights)
            promoted = hierarchy.chosen.get(layer.parameter, ())  # not None, which may be a layer's value
            winners = [index for index, value in enumerate(layer.values) if promoted == value]
        choices = [
            {"value": _to_json(value), "weight": weight, "probability": probability}
            for value, weight, probability in zip(layer.values, weights, probabilities, strict=True)
        ]
        is_explained = bool((flat or hierarchy).fits.any())
        entries.append(
            {
                "name": layer.name,
                "weight": hierarchy.top_weights[layer.name],
                "explained": is_explained,
                "chosen": winners[0] if winners and is_explained else None,
                "choices": choices,
            }
        )
    return entries


def _to_json(value: Hashable) -> object:
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json", exclude_none=True)
    if hasattr(value, "_asdict"):
        return {key: _to_json(part) for key, part in value._asdict().items()}
    return list(value) if isinstance(value, tuple) else value
