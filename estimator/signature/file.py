"""The signature file: JSON that holds the normal points, from which any later release can fit afresh.

The pydantic classes here are the file's schema. Their fields are its keys, and mean what the attributes of the records
that they become do.
"""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import ConfigDict, Field, model_validator

from estimator.signature.covariance import VarianceFactors
from estimator.signature.fit import Solution
from estimator.signature.passes import ObservedPass, Variability
from estimator.signature.record import EarlierSignature, ScoredPass, Signature
from estimator.signature.surprise import Surprise
from skymodel.constants import EARTH_RADIUS_KM
from skymodel.earth.site import Site
from skymodel.errors import InputError
from skymodel.files.json import is_json, parse_json
from skymodel.files.naming import naming
from skymodel.files.text import read_text, write_text
from skymodel.files.toml import Schema, validate
from skymodel.targets.alternatives import UtcText
from skymodel.targets.facet import Vector
from skymodel.targets.model import parse_model
from skymodel.time.utc import format_utc, format_utc_all, parse_utc

FORMAT = "ravenwatch-signature"
VERSION = 1
# Stored solutions are only a shortcut. Count this up when the surfaces or the covariances change, to drop them.
_FIT_VERSION = 1

# These limits are well above what learning leaves, and bound the time and memory that a file can cost.
_MAX_PASSES = 200
_MAX_POINTS_PER_PASS = 200
_MAX_POINTS = 1500
# Outside these, a state is in no orbit and defines no orbital frame.
_MAX_COORDINATE = 1e8  # in km or km/s
_MIN_RADIUS_KM = 0.99 * EARTH_RADIUS_KM
_MIN_ANGULAR_MOMENTUM_KM2_S = 1.0

_NoradId = Annotated[int, Field(ge=0, lt=10**9)]
_Factor = Annotated[float, Field(ge=1e-6, le=1e9)]


class _Part(Schema):
    """A part of the file. Unknown keys are ignored, since a later release may add some within the same version."""

    model_config = ConfigDict(extra="ignore")


class _Pass(_Part):
    """A `ScoredPass`, with one entry in each list for each normal point."""

    norad_id: _NoradId
    site: str
    band: str | None = None
    start: UtcText
    end: UtcText
    measurements: int = Field(ge=1)
    scatter_magnitude: float = Field(ge=0, le=100)
    variability: Variability
    period_s: float | None = Field(None, gt=0)
    reversals: int = Field(0, ge=0)
    surprise: tuple[float, float, float] = (0.0, 0.0, 0.0)
    departs: bool = False
    set_aside: bool = False
    time: list[UtcText] = Field(min_length=1, max_length=_MAX_POINTS_PER_PASS)
    magnitude: list[Annotated[float, Field(ge=-40, le=50)]]
    sigma_magnitude: list[Annotated[float, Field(gt=0, le=100)]]
    camera: list[str]
    position_gcrs_km: list[Vector]
    velocity_gcrs_km_s: list[Vector]

    @model_validator(mode="after")
    def _check(self) -> Self:
        columns = (self.magnitude, self.sigma_magnitude, self.camera, self.position_gcrs_km, self.velocity_gcrs_km_s)
        if any(len(column) != len(self.time) for column in columns):
            raise ValueError("its columns differ in length; make the file again with `ravenwatch learn`")
        largest = np.abs([self.position_gcrs_km, self.velocity_gcrs_km_s]).max()
        if largest > _MAX_COORDINATE or np.linalg.norm(self.position_gcrs_km, axis=1).min() < _MIN_RADIUS_KM:
            raise ValueError("a position is not in orbit; make the file again with `ravenwatch learn`")
        angular_momenta_km2_s = np.linalg.norm(np.cross(self.position_gcrs_km, self.velocity_gcrs_km_s), axis=1)
        if angular_momenta_km2_s.min() < _MIN_ANGULAR_MOMENTUM_KM2_S:
            raise ValueError("a velocity gives no orbit; make the file again with `ravenwatch learn`")
        return self


class _Earlier(_Part):
    """An `EarlierSignature`."""

    last: UtcText
    until: UtcText
    attitude_law: str
    mode: str | None = None
    passes: list[_Pass] = Field(min_length=1, max_length=_MAX_PASSES)


class _Solution(_Part):
    """A `Solution`."""

    whitened: list[Annotated[float, Field(ge=-40, le=40)]]
    factors: tuple[_Factor, _Factor, _Factor, _Factor]
    pass_inflations: list[_Factor]
    point_inflations: list[_Factor]


class _File(_Part):
    """A `Signature`."""

    version: Literal[1]
    norad_id: _NoradId | None = None
    passes: list[_Pass] = Field(max_length=_MAX_PASSES)
    earlier: list[_Earlier] = Field([], max_length=10)
    forgotten: list[tuple[_NoradId, UtcText]] = Field(default_factory=list)
    forgotten_count: int = Field(0, ge=0)
    model: dict[str, Any] | None = None
    fit_version: int = 0
    solutions: dict[str, _Solution] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check(self) -> Self:
        for passes in (self.passes, *(earlier.passes for earlier in self.earlier)):
            if sum(len(entry.time) for entry in passes) > _MAX_POINTS:
                raise ValueError(f"holds more than the limit of {_MAX_POINTS:,} normal points")
        return self


def read_signature(path: Path | str) -> Signature:
    """Read a signature from a file.

    Args:
        path: A file that `write_signature` or `ravenwatch learn --out` wrote, or that the API gave.

    Returns:
        The signature, which can forecast brightness or be learned from further.

    Raises:
        InputError: If the file cannot be read, is not a signature, or is of a newer format.
    """
    return parse_signature(read_text(path), str(path))


def write_signature(signature: Signature, path: Path | str) -> None:
    """Write a signature to a file, exactly as `ravenwatch learn --out` does.

    Args:
        signature: The signature to write, such as the `signature` of the result of `learn_signature`.
        path: Where to write it, as JSON. A file that is already there is replaced.

    Raises:
        InputError: If the file cannot be written.
    """
    write_text(path, signature_text(signature))


def signature_text(signature: Signature) -> str:
    """Return the contents of a signature's file: one line of compact JSON."""
    return json.dumps(signature_document(signature), separators=(",", ":")) + "\n"


def signature_document(signature: Signature) -> dict[str, Any]:
    """Return a signature as the JSON object of its file."""
    return {
        "format": FORMAT,
        "version": VERSION,
        "norad_id": signature.norad_id,
        "passes": [_pass_document(scored) for scored in signature.passes],
        "earlier": [_earlier_document(earlier) for earlier in signature.earlier],
        "forgotten": [[norad_id, format_utc(tai_s)] for norad_id, tai_s in signature.forgotten],
        "forgotten_count": signature.forgotten_count,
        "model": signature.model.to_document() if signature.model else None,
        "fit_version": _FIT_VERSION,
        "solutions": {name: _solution_document(solution) for name, solution in signature.solutions.items()},
    }


def passes_document(passes: Iterable[ObservedPass]) -> list[dict[str, Any]]:
    """Return passes by themselves as JSON, in the form that they have in a signature file."""
    return [_pass_document(ScoredPass(observed)) for observed in passes]


def parse_signature(document: str | Mapping[str, Any], source: str) -> Signature:
    """Make a signature from the contents of its file.

    Args:
        document: JSON text, or the same already parsed.
        source: What to call it in error messages.

    Raises:
        InputError: If it is not a valid signature, or is of a newer format.
    """
    parsed: object = document
    if isinstance(document, str):
        parsed = parse_json(document, source) if is_json(document) else None
    if not isinstance(parsed, Mapping) or parsed.get("format") != FORMAT:
        raise InputError(f"{source}: is not a signature; make one with `ravenwatch learn`")
    version = parsed.get("version")
    if isinstance(version, int) and version > VERSION:
        raise InputError(f"{source}: was written by a newer Ravenwatch; upgrade to read it")

    file = validate(_File, parsed, source)
    with naming(source):
        passes = sorted(map(_parse_pass, file.passes), key=lambda scored: scored.observed.start_tai_s)
        earlier = tuple(map(_parse_earlier, file.earlier))
    solutions = {name: _parse_solution(entry) for name, entry in file.solutions.items()}
    return Signature(
        norad_id=file.norad_id,
        passes=tuple(passes),
        earlier=earlier,
        forgotten=tuple((norad_id, parse_utc(time)) for norad_id, time in file.forgotten),
        forgotten_count=file.forgotten_count,
        model=parse_model(file.model, f"{source}: model") if file.model else None,
        solutions=solutions if file.fit_version == _FIT_VERSION else {},
    )


def parse_passes(documents: Iterable[Mapping[str, Any]], source: str) -> list[ObservedPass]:
    """Reverse `passes_document`. Error messages call the input `source`."""
    return [_parse_pass(validate(_Pass, document, source)).observed for document in documents]


def _pass_document(scored: ScoredPass) -> dict[str, Any]:
    observed = scored.observed
    return {
        "norad_id": observed.norad_id,
        "site": str(observed.site),
        "band": observed.band,
        "start": format_utc(observed.start_tai_s, 6),
        "end": format_utc(observed.end_tai_s, 6),
        "measurements": observed.measurements,
        "scatter_magnitude": observed.scatter_magnitude,
        "variability": observed.variability,
        "period_s": observed.period_s,
        "reversals": observed.reversals,
        "surprise": list(scored.surprise),
        "departs": scored.departs,
        "set_aside": scored.is_set_aside,
        "time": format_utc_all(observed.tai_s),
        "magnitude": observed.magnitudes.round(6).tolist(),
        # A sigma that was rounded to zero could not be read back.
        "sigma_magnitude": np.maximum(observed.sigmas_magnitude, 1e-6).round(6).tolist(),
        "camera": list(observed.cameras),
        "position_gcrs_km": observed.position_gcrs_km.round(3).tolist(),
        "velocity_gcrs_km_s": observed.velocity_gcrs_km_s.round(6).tolist(),
    }


def _parse_pass(entry: _Pass) -> ScoredPass:
    observed = ObservedPass(
        norad_id=entry.norad_id,
        site=Site.parse(entry.site),
        band=entry.band,
        start_tai_s=parse_utc(entry.start),
        end_tai_s=parse_utc(entry.end),
        measurements=entry.measurements,
        scatter_magnitude=entry.scatter_magnitude,
        variability=entry.variability,
        period_s=entry.period_s,
        reversals=entry.reversals,
        tai_s=np.array([parse_utc(time) for time in entry.time]),
        magnitudes=np.array(entry.magnitude),
        sigmas_magnitude=np.array(entry.sigma_magnitude),
        cameras=tuple(entry.camera),
        position_gcrs_km=np.array(entry.position_gcrs_km),
        velocity_gcrs_km_s=np.array(entry.velocity_gcrs_km_s),
    )
    return ScoredPass(observed, Surprise(*entry.surprise), entry.departs, entry.set_aside)


def _earlier_document(earlier: EarlierSignature) -> dict[str, Any]:
    return {
        "last": format_utc(earlier.last_tai_s, 6),
        "until": format_utc(earlier.until_tai_s, 6),
        "attitude_law": earlier.attitude_law,
        "mode": earlier.mode,
        "passes": passes_document(earlier.passes),
    }


def _parse_earlier(entry: _Earlier) -> EarlierSignature:
    return EarlierSignature(
        passes=tuple(_parse_pass(pass_entry).observed for pass_entry in entry.passes),
        last_tai_s=parse_utc(entry.last),
        until_tai_s=parse_utc(entry.until),
        attitude_law=entry.attitude_law,
        mode=entry.mode,
    )


def _solution_document(solution: Solution) -> dict[str, Any]:
    return {
        "whitened": np.round(solution.whitened, 6).tolist(),
        "factors": np.round(solution.factors, 6).tolist(),
        "pass_inflations": np.round(solution.pass_inflations, 6).tolist(),
        "point_inflations": np.round(solution.point_inflations, 6).tolist(),
    }


def _parse_solution(entry: _Solution) -> Solution:
    return Solution(
        whitened=np.array(entry.whitened),
        factors=VarianceFactors(*entry.factors),
        pass_inflations=np.array(entry.pass_inflations),
        point_inflations=np.array(entry.point_inflations),
    )
