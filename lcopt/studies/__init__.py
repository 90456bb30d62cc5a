"""Cross-checks, sweeps and the paper's figures. Private."""
