"""Small helpers that know neither a framework nor a detector."""
