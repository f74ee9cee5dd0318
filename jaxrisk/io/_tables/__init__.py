"""From a file's bytes to cells, and from cells to text, numbers and dates."""
