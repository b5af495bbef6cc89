"""Running a function over many Monte Carlo draws on every JAX device. None of it is about MIMO."""

import time

# The package imports this module first, so no source file was read before this moment.
IMPORTED_AT = time.time()
