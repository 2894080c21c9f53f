"""Observables as real combinations of components that the protocols know how to measure."""

from pl_orm._observables.components import Component, Key, Matrix, Stabilizer, Wires, Word
from pl_orm._observables.observable import Observable
from pl_orm._observables.projector import StabilizerProjector

__all__ = [
    "Component",
    "Key",
    "Matrix",
    "Observable",
    "Stabilizer",
    "StabilizerProjector",
    "Wires",
    "Word",
]
