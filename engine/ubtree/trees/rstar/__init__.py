"""The R*-tree: what differs from the ordered trees, with which it shares pages and walks."""
