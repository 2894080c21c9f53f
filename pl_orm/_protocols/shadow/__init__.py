"""Pooled shadows: pairs and longer products of shots across all settings."""
