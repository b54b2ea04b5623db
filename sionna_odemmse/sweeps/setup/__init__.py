"""What a sweep is asked to do: its options, its detectors and its channels."""
