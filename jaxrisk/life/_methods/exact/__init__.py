"""Specialisations for rates that are constant between dates."""
