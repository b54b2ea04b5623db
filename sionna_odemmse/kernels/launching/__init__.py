"""The Python side of a kernel: compiling it, assigning samples to lanes, and running threads."""
