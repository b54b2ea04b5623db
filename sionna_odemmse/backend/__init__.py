"""All that names a framework. `ops` loads it; `environment` and `startup` do not."""
