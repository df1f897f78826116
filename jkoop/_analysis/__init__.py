"""What takes a fitted model further: refinement, intervals and comparisons."""
