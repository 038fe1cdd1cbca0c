"""Everything that a claim rests on. Hints are handed in, and no bound depends on them."""
