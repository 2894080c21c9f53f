"""A new protocol: ρ² as the product of the shadows of two halves of the settings."""

from dataclasses import dataclass, replace

import numpy as np

from pl_orm._estimators.chain_rule import Linearisation
from pl_orm._estimators.replicas import ReplicatedForm, ReplicatedShadow
from pl_orm._protocols.shadow.layout import ShadowLayout
from pl_orm._protocols.shadow.powers import MatrixAnalysis
from pl_orm._protocols.single_batch import SingleBatchProtocol


@dataclass(frozen=True, kw_only=True, repr=False)
class Halves(SingleBatchProtocol):
    _ensembles = ("clifford",)

    def _lay_out(self, allotment, rng):
        return ShadowLayout(replace(self, num_unitaries=self.num_unitaries or 400), allotment)

    def _analyse_batch(self, measured, wires, repetition, order):
        return HalvesAnalysis(measured, wires)


class HalvesAnalysis(MatrixAnalysis):
    @property
    def shadow(self):
        return ReplicatedShadow(*self.source, range(len(self.system)), order=2, seed=0)

    @property
    def power(self):
        first, second = (each.mean(axis=0) for each in np.array_split(self.shadow.by_settings, 2))
        return (first @ second + second @ first) / 2

    def linearise(self, observable, weights):
        form = ReplicatedForm(self.shadow, observable.matrix(weights, self.system))
        return Linearisation({self.measured: form})
