"""Tensors of the installed Sionna's framework, and the operations on their entries."""

from typing import TYPE_CHECKING

from .environment import NAME

if TYPE_CHECKING or NAME == "tensorflow":
    from .tf.tensors import *  # noqa: F403
else:
    from .torch.tensors import *  # noqa: F403
