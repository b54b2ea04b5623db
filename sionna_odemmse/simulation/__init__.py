"""The link model and error-rate sweeps. Import their public names from `sionna_odemmse`."""
