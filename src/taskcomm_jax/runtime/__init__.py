"""Running a function over many Monte Carlo draws on every JAX device. None of it is about MIMO."""
