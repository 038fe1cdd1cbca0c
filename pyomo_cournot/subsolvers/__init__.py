"""HiGHS, Ipopt and SCIP, each behind a small interface."""
