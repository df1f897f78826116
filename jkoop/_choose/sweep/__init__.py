"""Every window and rank in one compiled program."""
