"""A start of the framework without its chatter, for programs that own their terminal."""

import logging
import os
import sys

from .environment import NAME


def start_quietly() -> None:
    """Load TensorFlow with the standard error stream silenced, if Sionna runs on it.

    TensorFlow's C++ side writes to file descriptor 2 before it reads any log level.
    """
    if NAME != "tensorflow" or NAME in sys.modules:
        return
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    sys.stderr.flush()
    terminal = os.dup(2)
    try:
        with open(os.devnull, "wb") as sink:
            os.dup2(sink.fileno(), 2)
        import sionna.phy  # noqa: F401
        import tensorflow as tf

        tf.function(tf.square, jit_compile=True)(tf.ones(1))  # finds the devices, and starts XLA
        tf.get_logger().setLevel(logging.ERROR)
    finally:
        sys.stderr.flush()
        os.dup2(terminal, 2)
        os.close(terminal)
