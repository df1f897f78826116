"""The Hankel matrix H as an operator that is never formed. Time is counted in samples here."""
