"""Arrays on NumPy or JAX, control flow, small dense algebra and named tolerances."""
