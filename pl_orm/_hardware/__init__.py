"""Everything that depends on which device runs the circuits."""

from pl_orm._hardware.backend import Backend
from pl_orm._hardware.checkpoint import Checkpoint, JobStore
from pl_orm._hardware.fingerprint import circuit_fingerprint
from pl_orm._hardware.qasm import to_qasm
from pl_orm._hardware.routing import route
