"""The answers that `solve` and `verify` return, and the options behind them. Private."""
