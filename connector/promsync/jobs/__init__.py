"""Wiring: from a config to the sources, sinks and checks of its jobs."""
