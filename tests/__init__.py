"""The test suite. It shares its seeded samples with the benchmarks."""
