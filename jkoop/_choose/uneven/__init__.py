"""The lines of a record at uneven times."""
