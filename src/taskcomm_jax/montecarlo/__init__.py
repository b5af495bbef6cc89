"""Axes, one draw's experiment, intervals and paired comparisons."""
