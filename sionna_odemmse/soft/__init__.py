"""Soft output of the linear detectors: each stream's gain and error variance."""
