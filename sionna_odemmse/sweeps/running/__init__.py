"""The simulation of a sweep's batches, in this process or on a cluster."""
