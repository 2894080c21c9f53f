"""Readers of the files that hold users' own problems. docs/files.md specifies the formats."""

from pl_orm._readers.hamiltonian import read_hamiltonian
from pl_orm._readers.xyz import read_xyz
