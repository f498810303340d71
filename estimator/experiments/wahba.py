"""The experiment on the solvers of Wahba's problem."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator
from scipy.spatial.transform import Rotation

from estimator.attitude.wahba import Solver, solve_wahba
from estimator.experiments.flight import Positive
from estimator.experiments.outcome import Kind, Measures, Trace
from skymodel.arrays import Array, unit
from skymodel.files.toml import Schema
from skymodel.targets.facet import BodyAxis


class Sightings(Schema):
    """Each run makes `draws` noisy sets of the vectors, which are weighted by one over their sigmas (Eq 4.23)."""

    quaternion: tuple[float, float, float, float]
    references: tuple[BodyAxis, ...] = Field(min_length=2)
    sigmas_rad: tuple[Positive, ...]
    published_deg: Positive
    draws: int = Field(300, ge=1, le=100_000)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.sigmas_rad) != len(self.references):
            raise ValueError("give one of sigmas_rad for each of the references")
        return self


class WahbaMethod(Schema):
    """A slow solver may take only the first `draws` of a run. Its mean error is then the q-method's over all of them,
    plus its own excess over the q-method's on those."""

    solver: Solver = "q-method"
    draws: int | None = Field(None, ge=1)


def _wahba(setup: Sightings, method: WahbaMethod, rng: np.random.Generator, trace: Trace | None) -> Measures:
    true = Rotation.from_quat(setup.quaternion)
    references = np.array(setup.references)
    sigmas = np.array(setup.sigmas_rad)
    seen = unit(true.apply(references, inverse=True) + sigmas[:, None] * rng.normal(size=(setup.draws, len(sigmas), 3)))

    def errors_deg(solver: Solver, count: int | None) -> Array:
        found = solve_wahba(seen[:count], references, 1 / sigmas, solver, int(rng.integers(2**31)))
        return np.asarray(np.degrees((true.inv() * Rotation.from_quat(found)).magnitude()))

    own = errors_deg(method.solver, method.draws)
    best = errors_deg("q-method", None)
    error_deg = float(best.mean() + (own - best[: len(own)]).mean())
    return {"error_deg": error_deg, "of_published": error_deg / setup.published_deg}


WAHBA = Kind(Sightings, WahbaMethod, _wahba)
