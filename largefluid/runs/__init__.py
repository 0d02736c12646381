"""Jobs, sweeps and clusters."""
