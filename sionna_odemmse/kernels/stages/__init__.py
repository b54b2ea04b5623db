"""The kernel's one loop, in `program`, and its stages before and after a detector."""
