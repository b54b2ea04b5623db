"""Sionna's 5G decoders, with their loop of belief propagation in the kernel."""
