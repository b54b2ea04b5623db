"""The backend of Sionna 1.x."""
