"""Traces, scenarios and saved results. Private."""
