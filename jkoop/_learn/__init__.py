"""Filter bases trained with Optax."""
