"""The second stage: each kind of plan, applied to a record in fixed shapes."""
