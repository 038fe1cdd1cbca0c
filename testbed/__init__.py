"""Games and independent judges, for the tests and the benchmarks. Nothing here needs pytest."""
