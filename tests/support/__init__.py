"""Games and independent checks, for the tests and the benchmarks. Nothing here needs pytest."""
