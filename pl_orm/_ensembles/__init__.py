"""Ensembles draw measurement settings and know their gates. They know nothing of observables."""

from pl_orm._ensembles.catalog import Ensemble, haar_unitaries
from pl_orm._ensembles.settings import Settings
from pl_orm._ensembles.stabilizer import StabilizerSettings
from pl_orm._ensembles.unitary import LocalSettings, UnitarySettings

__all__ = [
    "Ensemble",
    "LocalSettings",
    "Settings",
    "StabilizerSettings",
    "UnitarySettings",
    "haar_unitaries",
]
