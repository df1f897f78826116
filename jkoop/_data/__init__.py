"""A user's samples as a checked record: layouts, time axes, faults and scaling."""
