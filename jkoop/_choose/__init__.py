"""The first stage: from what the user gave, and known samples, to a plan."""
