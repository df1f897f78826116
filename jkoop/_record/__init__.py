"""From what users pass to checked arrays: layouts, time axes, scaling, and where the samples live."""
