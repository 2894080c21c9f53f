"""The VQE loop, built on the public interface. Importing it does not import torch."""

import importlib
from typing import Any

from pl_orm._variational.loop import vqe
from pl_orm._variational.result import VQEResult

__all__ = ["VQEResult", "vqe"]

_NEED_TORCH = {"DistilledEnergy": "module", "SPSA": "spsa"}


def __getattr__(name: str) -> Any:
    if name not in _NEED_TORCH:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_NEED_TORCH[name]}"), name)
