"""What is worked out alike for every law: sums, integrals, quantiles and special functions."""
