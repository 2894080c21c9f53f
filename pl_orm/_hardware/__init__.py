"""Everything that depends on which device runs the circuits."""

from pl_orm._hardware.backend import Backend, Histogram

__all__ = ["Backend", "Histogram"]
