"""The general method: the backward equation on a mesh in the reserve."""
