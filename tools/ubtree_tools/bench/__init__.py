"""Seeded benchmarks that check every answer they time."""
