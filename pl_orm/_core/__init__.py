"""Counts, gates, transforms, observables and quantities: the words of every other layer."""
