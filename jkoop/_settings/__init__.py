"""What `fit`, `sweep` and `learn` settle before they start: arguments, gaps and the rank."""
