"""The claims of a period, prepared once for every question about their total."""
