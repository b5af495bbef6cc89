"""Features and labels, and the checks and conversions of users' arrays."""
