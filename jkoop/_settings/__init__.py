"""What `fit`, `sweep` and `learn` share: arguments, gaps, the rank, and the model of given settings."""
