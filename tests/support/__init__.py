"""Small games and short cuts that only the tests use."""
