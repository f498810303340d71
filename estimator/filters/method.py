"""The choices that make a bank one paper's method or another's, as a scenario file states them."""

import math
from collections.abc import Sequence
from typing import Literal, TypeVar

from pydantic import Field

from estimator.filters.banks import FlatBank, Hierarchy, Layer, Promotion, Restart
from estimator.filters.gates import Learning
from estimator.filters.switching import FilterExperts, Soken, SwitchingBank, Weighting
from estimator.filters.unscented import EXTENDED, Rule
from skymodel.arrays import Array
from skymodel.files.toml import Schema

_Datum = TypeVar("_Datum")
_PRUNED_AT = 60.0


class BankMethod(Schema):
    """The defaults are Ravenwatch's own. `robust` gates outliers and drops experts that are far behind."""

    gate: Literal["mmae", "mixture", "hme", "original-hme"] | Weighting = "mmae"
    learning_rate: float = Field(5.0, gt=0)
    least_learning_rate: float = Field(0.0, ge=0)
    learning_decay_per_s: float = Field(1 / 3600, ge=0)
    winning_weight: float = Field(0.95, ge=0, lt=1)
    winning_steps: int = Field(4, ge=1)
    restart: Restart = "replay"
    switches_per_s: float = Field(1e-5, gt=0, le=1)
    soken: Soken = Soken()
    extended: bool = False
    reach: float = Field(math.sqrt(3), gt=0, le=10)
    centre_weight: float = Field(1.0, ge=-1, le=3)
    iterations: int = Field(3, ge=1, le=20)
    caution: float = Field(1.0, ge=0)
    robust: bool = True

    @property
    def rule(self) -> Rule:
        if self.extended:
            return Rule(EXTENDED.reach, linear=True, iterations=self.iterations)
        return Rule(self.reach, self.centre_weight, False, self.iterations, self.caution)

    def bank(
        self, experts: FilterExperts[_Datum], layers: Sequence[Layer], parameters: Array | None = None
    ) -> FlatBank[_Datum] | Hierarchy[_Datum]:
        learning = Learning(self.learning_rate, self.least_learning_rate, self.learning_decay_per_s)
        if self.gate == "mmae" or self.gate == "mixture":
            return FlatBank(experts, layers, learning if self.gate == "mixture" else None, self.pruned_at)
        if self.gate != "hme" and self.gate != "original-hme":
            return SwitchingBank(experts, layers, self.gate, self.switches_per_s, self.soken, parameters)
        promotion = Promotion(self.winning_weight, self.winning_steps, self.restart)
        return Hierarchy(experts, layers, learning, promotion, original=self.gate == "original-hme")

    @property
    def pruned_at(self) -> float:
        return _PRUNED_AT if self.robust else math.inf
