"""Ensembles draw settings and know their gates. They know nothing of observables."""
