"""The parts that several detectors share: linear filters, circuits, modes and message passing."""
