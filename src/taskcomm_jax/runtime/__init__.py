"""Running a function over many draws, on every JAX device. It knows nothing of radios."""
