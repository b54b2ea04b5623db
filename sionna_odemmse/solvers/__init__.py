"""The detectors' algorithms, as stateless functions on tensors."""
