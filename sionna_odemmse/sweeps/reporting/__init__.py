"""What a sweep has found, as rows, summaries, tables and plots."""
