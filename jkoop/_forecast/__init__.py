"""What steps a state forward: the linear system and the closures, and how they are scored and trained."""
