"""The moments and the distribution of a policy's present value."""
