"""From a record's windows to filters, their dynamics and its spectrum."""
