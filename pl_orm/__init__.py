"""A differentiable PennyLane measurement of Tr(Oρ²) from single copies of a state."""

from importlib.metadata import version

from pl_orm._analysis.evaluation import PurityError, PurityWarning
from pl_orm._calibration import Readout
from pl_orm._ensembles import Ensemble
from pl_orm._measurements import distilled_expval, nonlinear_expval, purity
from pl_orm._observables import StabilizerProjector
from pl_orm._planning import Plan, plan
from pl_orm._protocols.options import BRM, ORM, Shadow
from pl_orm._records import Estimate, Record
from pl_orm._workflow.estimating import estimate
from pl_orm._workflow.transform import randomize

__version__ = version("pl-orm")

__all__ = [
    "BRM",
    "ORM",
    "Ensemble",
    "Estimate",
    "Plan",
    "PurityError",
    "PurityWarning",
    "Readout",
    "Record",
    "Shadow",
    "StabilizerProjector",
    "distilled_expval",
    "estimate",
    "nonlinear_expval",
    "plan",
    "purity",
    "randomize",
]


def __getattr__(name: str) -> object:
    import importlib

    if not name.startswith("_"):
        for package in ("pl_orm._paper", "pl_orm._device_check", "pl_orm._variational"):
            try:
                return getattr(importlib.import_module(package), name)
            except (ModuleNotFoundError, AttributeError):
                pass
    raise AttributeError(f"module 'pl_orm' has no attribute {name!r}")
