"""The signature file: JSON that holds the normal points, from which any later release can fit afresh."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import ConfigDict, Field, model_validator

from estimator.signature.covariance import Factors
from estimator.signature.fit import Solution
from estimator.signature.passes import ObservedPass, Variability
from estimator.signature.record import EarlierSignature, JudgedPass, Signature
from estimator.signature.surprise import Surprise
from skymodel.constants import EARTH_RADIUS_KM
from skymodel.earth.site import Site
from skymodel.errors import InputError
from skymodel.files.json import is_json, parse_json
from skymodel.files.naming import naming
from skymodel.files.text import read_text
from skymodel.files.toml import Schema, validate
from skymodel.targets.alternatives import UtcText
from skymodel.targets.facet import Vector
from skymodel.targets.model import parse_model
from skymodel.time.utc import format_utc, format_utc_all, parse_utc

FORMAT = "ravenwatch-signature"
VERSION = 1
# Stored solutions are only a shortcut. Count this up when the surfaces or the covariances change, to drop them.
_FIT_VERSION = 1
_MOST_PASSES = 200
_MOST_POINTS = 200
_MOST_POINTS_IN_ALL = 1500
_NoradId = Annotated[int, Field(ge=0, lt=10**9)]
_Factor = Annotated[float, Field(ge=1e-6, le=1e9)]


class _Part(Schema):
    """A later release may add fields to a file of the same version."""

    model_config = ConfigDict(extra="ignore")


class _Pass(_Part):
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
    time: list[UtcText] = Field(min_length=1, max_length=_MOST_POINTS)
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
        if largest > 1e8 or np.linalg.norm(self.position_gcrs_km, axis=1).min() < 0.99 * EARTH_RADIUS_KM:
            raise ValueError("a position is not in orbit; make the file again with `ravenwatch learn`")
        if np.linalg.norm(np.cross(self.position_gcrs_km, self.velocity_gcrs_km_s), axis=1).min() < 1:
            raise ValueError("a velocity gives no orbit; make the file again with `ravenwatch learn`")
        return self


class _Earlier(_Part):
    last: UtcText
    until: UtcText
    attitude_law: str
    mode: str | None = None
    passes: list[_Pass] = Field(min_length=1, max_length=_MOST_PASSES)


class _Solution(_Part):
    whitened: list[Annotated[float, Field(ge=-40, le=40)]]
    factors: tuple[_Factor, _Factor, _Factor, _Factor]
    pass_inflations: list[_Factor]
    point_inflations: list[_Factor]


class _File(_Part):
    version: Literal[1]
    norad_id: _NoradId | None = None
    passes: list[_Pass] = Field(max_length=_MOST_PASSES)
    earlier: list[_Earlier] = Field([], max_length=10)
    forgotten: list[tuple[_NoradId, UtcText]] = Field(default_factory=list)
    forgotten_count: int = Field(0, ge=0)
    model: dict[str, Any] | None = None
    fit_version: int = 0
    solutions: dict[str, _Solution] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check(self) -> Self:
        for passes in (self.passes, *(earlier.passes for earlier in self.earlier)):
            if sum(len(entry.time) for entry in passes) > _MOST_POINTS_IN_ALL:
                raise ValueError(f"holds more than the limit of {_MOST_POINTS_IN_ALL:,} normal points")
        return self


def signature_document(signature: Signature) -> dict[str, Any]:
    """As JSON would hold it."""
    return {
        "format": FORMAT,
        "version": VERSION,
        "norad_id": signature.norad_id,
        "passes": [_pass_document(judged) for judged in signature.passes],
        "earlier": [
            {
                "last": format_utc(earlier.last_tai_s, 6),
                "until": format_utc(earlier.until_tai_s, 6),
                "attitude_law": earlier.attitude_law,
                "mode": earlier.mode,
                "passes": passes_document(earlier.passes),
            }
            for earlier in signature.earlier
        ],
        "forgotten": [[norad_id, format_utc(tai_s)] for norad_id, tai_s in signature.forgotten],
        "forgotten_count": signature.forgotten_count,
        "model": signature.model and signature.model.to_document(),
        "fit_version": _FIT_VERSION,
        "solutions": {
            name: {key: np.round(values, 6).tolist() for key, values in vars(solution).items()}
            for name, solution in signature.solutions.items()
        },
    }


def passes_document(passes: Iterable[ObservedPass]) -> list[dict[str, Any]]:
    """Passes by themselves, as JSON would hold them."""
    return [_pass_document(JudgedPass(observed)) for observed in passes]


def parse_passes(documents: Iterable[Mapping[str, Any]], source: str) -> list[ObservedPass]:
    """The reverse of `passes_document`."""
    return [_judged_pass(validate(_Pass, document, source)).observed for document in documents]


def _pass_document(judged: JudgedPass) -> dict[str, Any]:
    observed = judged.observed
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
        "surprise": list(judged.surprise),
        "departs": judged.departs,
        "set_aside": judged.is_set_aside,
        "time": format_utc_all(observed.tai_s),
        "magnitude": observed.magnitudes.round(6).tolist(),
        "sigma_magnitude": np.maximum(observed.sigmas_magnitude, 1e-6).round(6).tolist(),
        "camera": list(observed.cameras),
        "position_gcrs_km": observed.position_gcrs_km.round(3).tolist(),
        "velocity_gcrs_km_s": observed.velocity_gcrs_km_s.round(6).tolist(),
    }


def read_signature(path: Path | str) -> Signature:
    """A file that `ravenwatch learn` wrote, or that the API gave."""
    return parse_signature(read_text(path), str(path))


def parse_signature(document: str | Mapping[str, Any], source: str) -> Signature:
    """From JSON text, or the same already parsed."""
    parsed = (parse_json(document, source) if is_json(document) else None) if isinstance(document, str) else document
    if not isinstance(parsed, Mapping) or parsed.get("format") != FORMAT:
        raise InputError(f"{source}: is not a signature; make one with `ravenwatch learn`")
    if isinstance(version := parsed.get("version"), int) and version > VERSION:
        raise InputError(f"{source}: was written by a newer Ravenwatch; upgrade to read it")
    file = validate(_File, parsed, source)
    with naming(source):
        passes = sorted(map(_judged_pass, file.passes), key=lambda judged: judged.observed.start_tai_s)
        earlier = [
            EarlierSignature(
                tuple(_judged_pass(entry).observed for entry in old.passes),
                parse_utc(old.last),
                parse_utc(old.until),
                old.attitude_law,
                old.mode,
            )
            for old in file.earlier
        ]
    solutions = {
        name: Solution(
            np.array(stored.whitened),
            Factors(*stored.factors),
            np.array(stored.pass_inflations),
            np.array(stored.point_inflations),
        )
        for name, stored in file.solutions.items()
    }
    return Signature(
        file.norad_id,
        tuple(passes),
        tuple(earlier),
        tuple((norad_id, parse_utc(time)) for norad_id, time in file.forgotten),
        file.forgotten_count,
        parse_model(file.model, f"{source}: model") if file.model else None,
        solutions if file.fit_version == _FIT_VERSION else {},
    )


def _judged_pass(entry: _Pass) -> JudgedPass:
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
    return JudgedPass(observed, Surprise(*entry.surprise), entry.departs, entry.set_aside)
