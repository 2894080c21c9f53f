"""Protocols turn observables and a budget into a design, and its counts into numbers."""
