"""Scenarios, saved results and the C header. Private."""
