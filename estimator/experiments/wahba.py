"""The experiment on the solvers of Wahba's problem."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator
from scipy.spatial.transform import Rotation

from estimator.attitude.wahba import Solver, solve_wahba
from estimator.experiments.outcome import ExperimentKind, Measures, Positive, Trace
from skymodel.arrays import Array, unit
from skymodel.files.toml import Schema
from skymodel.targets.facet import BodyAxis


class WahbaSetup(Schema):
    """One of Hess's (2016, section 4.4) test cases.

    Attributes:
        quaternion: The true attitude, from the body to the reference frame with the scalar last.
        references: The directions that are measured, in the reference frame.
        sigmas_rad: The noise of each. They are weighted by one over these (Eq 4.23).
        published_deg: The paper's mean error for this case.
        draws: How many noisy sets of the vectors each run makes.
    """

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
    """A solver of Wahba's problem.

    Attributes:
        solver: Which one to use.
        draws: A slow solver may take only this many of a run's draws. Its mean error is then the q-method's over all of
            them, plus its own excess over the q-method's on these.
    """

    solver: Solver = "q-method"
    draws: int | None = Field(None, ge=1)


def _wahba(setup: WahbaSetup, method: WahbaMethod, rng: np.random.Generator, trace: Trace | None) -> Measures:
    """Measure a solver's mean error in attitude, with the q-method as a control variate."""
    true = Rotation.from_quat(setup.quaternion)
    references = np.array(setup.references)
    sigmas = np.array(setup.sigmas_rad)
    noise = sigmas[:, None] * rng.normal(size=(setup.draws, len(sigmas), 3))
    in_body = unit(true.apply(references, inverse=True) + noise)

    def errors_deg(solver: Solver, count: int | None) -> Array:
        found = solve_wahba(in_body[:count], references, 1 / sigmas, solver, int(rng.integers(2**31)))
        return np.asarray(np.degrees((true.inv() * Rotation.from_quat(found)).magnitude()))

    solver_deg = errors_deg(method.solver, method.draws)
    optimal_deg = errors_deg("q-method", None)
    error_deg = float(optimal_deg.mean() + (solver_deg - optimal_deg[: len(solver_deg)]).mean())
    return {"error_deg": error_deg, "of_published": error_deg / setup.published_deg}


WAHBA = ExperimentKind(WahbaSetup, WahbaMethod, _wahba)
