"""Settings with their outcomes, and the estimates that follow from them."""

from pl_orm._records.estimate import Estimate
from pl_orm._records.record import Record

__all__ = ["Estimate", "Record"]
