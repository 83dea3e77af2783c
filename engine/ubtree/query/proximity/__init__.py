"""Queries that go by distance: nearest neighbours and joins."""
