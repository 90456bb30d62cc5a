"""Clocks and calendars: the times of a record or of a pandas Series. Private."""
