"""Error-rate sweeps: settings, running, clusters, results and plots."""
