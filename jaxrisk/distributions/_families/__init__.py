"""Laws that are given by their parameters, their atoms or their survival function."""
