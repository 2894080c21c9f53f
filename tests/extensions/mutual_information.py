"""A new quantity: the Rényi mutual information between a system's first wire and its others."""

import pennylane as qml

from pl_orm._core.quantity import Moment, Quantity, Request
from pl_orm._workflow.measurements import QuantityMP


class MutualInformation(Quantity):
    name, label = "mutual_information", "I({power})"

    def request(self, system):
        parts = system, system[:1], system[1:]
        moments = tuple(Moment(self.observable, part, order=self.order) for part in parts)
        return Request(moments, lambda each: qml.math.log(each[0] / (each[1] * each[2])))


def mutual_information(wires=None, order=2):
    return QuantityMP(MutualInformation(None, wires, order))
