"""Tensor plumbing below the solvers: batching, whitening and the normal equations."""
