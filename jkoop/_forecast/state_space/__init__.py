"""`StateSpaceClosure`, and its training on rolled-out segments."""
