"""The records of a sweep: metrics, intervals and comparisons."""
