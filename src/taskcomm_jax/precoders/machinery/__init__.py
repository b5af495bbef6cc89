"""What the precoders share: coordinates, kernels, the iteration and its result."""
