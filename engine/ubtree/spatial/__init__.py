"""Intervals and shapes. Importing this package loads none of its modules."""
