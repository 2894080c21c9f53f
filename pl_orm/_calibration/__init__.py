"""What is measured about a device's own noise, so that the estimators can undo it."""

from pl_orm._calibration.gate_noise import GateNoise
from pl_orm._calibration.readout import Readout

__all__ = ["GateNoise", "Readout"]
