"""Conditions on geometries and on points: which pages and rows can meet them."""
