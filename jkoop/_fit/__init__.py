"""`fit`, with or without known inputs, and its automatic settings."""
