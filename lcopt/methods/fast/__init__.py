"""The compiled method for long horizons. Private."""
