"""The operations that the rest of the package is written in, beside Python's operators."""

from .tf.control import *  # noqa: F403
from .tf.gradients import *  # noqa: F403
from .tf.host import *  # noqa: F403
from .tf.layer import *  # noqa: F403
from .tf.linalg import *  # noqa: F403
from .tf.random import *  # noqa: F403
from .tf.tensors import *  # noqa: F403
