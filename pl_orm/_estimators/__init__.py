"""Estimators: pure array functions of settings and counts, with no knowledge of circuits."""
