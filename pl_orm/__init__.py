"""A differentiable PennyLane measurement of Tr(Oρ²) from single copies of a state."""
