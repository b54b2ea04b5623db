"""A sweep's counts, their file format, and the folder that holds them."""
