"""Compiled CPU code on NumPy arrays, with one channel in each SIMD lane. It knows no framework.

The portable path in `core`, `solvers` and `soft` is its reference, and explains the mathematics.
`job` describes a call without loading Numba, and `launching` runs it. Begin to read at
`stages.program`, whose one loop drives every file of `detectors`. The LDPC decoder has a loop of
its own, in `decoding`.
"""
