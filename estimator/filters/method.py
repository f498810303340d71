"""The choices that make a bank one paper's method or another's, as a scenario file states them."""

import math
from collections.abc import Sequence
from typing import Literal, TypeVar

from pydantic import AliasChoices, Field

from estimator.filters.banks import FlatBank, HierarchicalBank, Layer, Promotion, Restart
from estimator.filters.gates import LearningRate
from estimator.filters.switching import FilterExperts, SokenTuning, SwitchingBank, Weighting
from estimator.filters.unscented import EXTENDED, SigmaPointRule
from skymodel.arrays import Array
from skymodel.files.toml import Schema

_Measurement = TypeVar("_Measurement")
# In log-weight. An expert at odds of 1e-26 against the leader is not worth the time that it takes.
_PRUNING_THRESHOLD = 60.0


class BankMethod(Schema):
    """A `[method.NAME]` table for a bank of filters. The defaults are Ravenwatch's own method.

    Attributes:
        gate: How the experts are weighed. `mmae` and `mixture` give a `FlatBank`; `hme` and `original-hme` give a
            `HierarchicalBank`; `markov`, `alm`, `soken` and `hybrid` give a `SwitchingBank`.
        learning_rate: The first learning rate of a mixture of experts; see `LearningRate`, as for the next two.
        min_learning_rate: The rate that it decays to.
        learning_decay_per_s: The constant of that decay.
        winning_weight: The weight above which a layer wins; see `Promotion`, as for the next two.
        winning_steps: For how many measurements running it must stay there.
        restart: How the experts restart after a promotion.
        switches_per_s: The prior rate at which the true hypothesis changes, for the `markov` gate.
        soken: The tuning of the `soken` and `hybrid` gates.
        extended: Whether the filters are extended Kalman filters in place of unscented ones.
        sigma_point_spread: How many standard deviations out the sigma points lie; see `SigmaPointRule`, as for the
            next three.
        centre_weight: The scaled unscented transform's beta - alpha**2.
        iterations: The most times that each measurement is linearised.
        underweighting: The factor on the covariance that a measurement's curvature adds.
        robust: Whether to reject outliers, and to prune experts that are far behind.
    """

    gate: Literal["mmae", "mixture", "hme", "original-hme"] | Weighting = "mmae"
    learning_rate: float = Field(5.0, gt=0)
    min_learning_rate: float = Field(
        0.0, ge=0, validation_alias=AliasChoices("min_learning_rate", "least_learning_rate")
    )
    learning_decay_per_s: float = Field(1 / 3600, ge=0)
    winning_weight: float = Field(0.95, ge=0, lt=1)
    winning_steps: int = Field(4, ge=1)
    restart: Restart = "replay"
    switches_per_s: float = Field(1e-5, gt=0, le=1)
    soken: SokenTuning = SokenTuning()
    extended: bool = False
    sigma_point_spread: float = Field(
        math.sqrt(3), gt=0, le=10, validation_alias=AliasChoices("sigma_point_spread", "reach")
    )
    centre_weight: float = Field(1.0, ge=-1, le=3)
    iterations: int = Field(3, ge=1, le=20)
    underweighting: float = Field(1.0, ge=0, validation_alias=AliasChoices("underweighting", "caution"))
    robust: bool = True

    @property
    def rule(self) -> SigmaPointRule:
        """The sigma-point rule that the experts' filters should use."""
        if self.extended:
            return SigmaPointRule(EXTENDED.spread, linear=True, iterations=self.iterations)
        return SigmaPointRule(
            spread=self.sigma_point_spread,
            centre_weight=self.centre_weight,
            iterations=self.iterations,
            underweighting=self.underweighting,
        )

    @property
    def pruning_threshold(self) -> float:
        """How far an expert's log-weight may fall behind the leader's before it is dropped."""
        return _PRUNING_THRESHOLD if self.robust else math.inf

    def bank(
        self, experts: FilterExperts[_Measurement], layers: Sequence[Layer], parameter_vectors: Array | None = None
    ) -> FlatBank[_Measurement] | HierarchicalBank[_Measurement]:
        """The bank that `gate` names.

        Args:
            experts: The filters, which the bank initialises.
            layers: The candidate values.
            parameter_vectors: Each hypothesis as a row of numbers, which only Soken's likelihood uses.
        """
        learning_rate = LearningRate(self.learning_rate, self.min_learning_rate, self.learning_decay_per_s)
        match self.gate:
            case "mmae":
                return FlatBank(experts, layers, None, self.pruning_threshold)
            case "mixture":
                return FlatBank(experts, layers, learning_rate)
            case "hme" | "original-hme":
                promotion = Promotion(self.winning_weight, self.winning_steps, self.restart)
                return HierarchicalBank(
                    experts, layers, learning_rate, promotion, original_gate=self.gate == "original-hme"
                )
            case _:
                return SwitchingBank(experts, layers, self.gate, self.switches_per_s, self.soken, parameter_vectors)
