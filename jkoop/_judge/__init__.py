"""The third stage: which modes to trust, and what to tell the user."""
