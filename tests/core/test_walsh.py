import itertools

import numpy as np
import pytest
from dense import pauli, random_hermitian
from scipy.linalg import hadamard

from pl_orm._core.walsh import from_pauli_spectrum, group_elements, pauli_spectrum, walsh


def word(x, z, num_wires):
    shifts = reversed(range(num_wires))
    return pauli("IZXY"[2 * (x >> shift & 1) + (z >> shift & 1)] for shift in shifts)


@pytest.mark.parametrize("num_bits", [0, 1, 6, 7, 9])
def test_walsh_is_the_hadamard_matrix(num_bits):
    values = np.random.default_rng(0).normal(size=(3, 2**num_bits))
    assert np.allclose(walsh(values), values @ hadamard(2**num_bits))


def test_spectrum_holds_every_trace_and_inverts():
    matrix = random_hermitian(3, seed=1)
    table = pauli_spectrum(matrix)
    for x, z in itertools.product(range(8), repeat=2):
        assert table[x, z] == pytest.approx(np.trace(matrix @ word(x, z, 3)).real)
    assert np.allclose(from_pauli_spectrum(table), matrix)


def test_group_elements_are_the_signed_products():
    x, z, negative = [0b111, 0b110, 0b000], [0b001, 0b110, 0b110], [True, False, True]
    generators = [(-1) ** s * word(a, b, 3) for a, b, s in zip(x, z, negative, strict=True)]
    assert all(np.allclose(a @ b, b @ a) for a in generators for b in generators)
    index, sign = group_elements(np.array([x]), np.array([z]), np.array([negative]), num_wires=3)
    for u in range(8):
        product = np.eye(8)
        for position, generator in enumerate(generators):
            if u >> (2 - position) & 1:
                product = product @ generator
        assert np.allclose(sign[0, u] * word(*divmod(int(index[0, u]), 8), 3), product)
