"""The ``orm.mixed`` device.

A batch moves one way: ``preprocess`` checks the tapes, ``encoding`` turns them into tuples of gate
numbers, ``schedule`` cuts those into shared prefixes and groups of suffixes, ``dispatch`` shares
out the groups, and ``jobs`` evolves each prefix once (``evolution``) and reads its suffixes in bulk
(``clifford``, ``readout``). Circuits whose rotations keep symmetries go to ``symmetric`` instead,
which holds only the means that can differ from zero (``subgroup``).
"""

from pl_orm._simulator.device import MixedSimulator
