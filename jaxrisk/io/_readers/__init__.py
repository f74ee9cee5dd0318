"""What a table means: a life table, a scale of improvement, a curve or claims."""
