"""For laboratories outside PennyLane: circuits go out as OpenQASM, and counts come back."""

from pl_orm._exchange.exporting import export
from pl_orm._exchange.results import read_counts

__all__ = ["export", "read_counts"]
