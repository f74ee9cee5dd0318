"""Arrays, checks and users' functions, which every model and solver shares."""
