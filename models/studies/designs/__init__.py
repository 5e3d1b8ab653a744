"""The simulated designs of interval_coverage.py. Each turns a setting and a generator into a `Case`."""
