"""The closed-form method: formulas and scalar searches. Private."""
