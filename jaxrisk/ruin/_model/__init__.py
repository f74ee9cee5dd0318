"""The models: a surplus, its environments and its arrivals, and their common form as a chain."""
