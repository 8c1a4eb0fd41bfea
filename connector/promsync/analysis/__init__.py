"""Item statistics and reports. Needs the `analysis` extra. Nothing here reaches a sink."""
