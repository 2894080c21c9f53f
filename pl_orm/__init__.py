"""A differentiable PennyLane measurement of Tr(Oρ²) from single copies of a state."""

from importlib.metadata import version
from typing import TYPE_CHECKING

from pl_orm import _variational
from pl_orm._analysis.purity import PurityError, PurityWarning
from pl_orm._calibration import Readout
from pl_orm._device_check import check_device
from pl_orm._ensembles import Ensemble
from pl_orm._measurements import distilled_expval, nonlinear_expval, purity
from pl_orm._observables import StabilizerProjector
from pl_orm._paper import Budget, budget, haar_variance, petz_renyi2, renyi2_entropy
from pl_orm._planning import Plan, plan
from pl_orm._protocols.options import BRM, ORM, Shadow
from pl_orm._records import Estimate, Record
from pl_orm._variational import VQEResult, vqe
from pl_orm._workflow.estimating import estimate
from pl_orm._workflow.transform import randomize

if TYPE_CHECKING:
    from pl_orm._variational import SPSA, DistilledEnergy

__version__ = version("pl-orm")

__all__ = [
    "BRM",
    "ORM",
    "SPSA",
    "Budget",
    "DistilledEnergy",
    "Ensemble",
    "Estimate",
    "Plan",
    "PurityError",
    "PurityWarning",
    "Readout",
    "Record",
    "Shadow",
    "StabilizerProjector",
    "VQEResult",
    "budget",
    "check_device",
    "distilled_expval",
    "estimate",
    "haar_variance",
    "nonlinear_expval",
    "petz_renyi2",
    "plan",
    "purity",
    "randomize",
    "renyi2_entropy",
    "vqe",
]


def __getattr__(name: str) -> object:
    """Load the classes that build on torch only when they are asked for."""
    if name in ("SPSA", "DistilledEnergy"):
        return getattr(_variational, name)
    raise AttributeError(f"module 'pl_orm' has no attribute {name!r}")
