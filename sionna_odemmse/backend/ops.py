"""The operations that the rest of the package is written in, beside Python's operators.

`tf` and `torch` define the same names, and `tf` documents them. Write `x = x + y`, never `x += y`,
which on PyTorch also changes every other name for that tensor.
"""

from typing import TYPE_CHECKING

from .derived import *  # noqa: F403
from .environment import NAME
from .primitives import *  # noqa: F403

if TYPE_CHECKING or NAME == "tensorflow":
    from .tf.control import *  # noqa: F403
    from .tf.gradients import *  # noqa: F403
    from .tf.hope import *  # noqa: F403
    from .tf.host import *  # noqa: F403
    from .tf.layer import *  # noqa: F403
    from .tf.linalg import *  # noqa: F403
    from .tf.random import *  # noqa: F403
    from .tf.repetition import *  # noqa: F403
else:
    from .torch.control import *  # noqa: F403
    from .torch.gradients import *  # noqa: F403
    from .torch.hope import *  # noqa: F403
    from .torch.host import *  # noqa: F403
    from .torch.layer import *  # noqa: F403
    from .torch.linalg import *  # noqa: F403
    from .torch.random import *  # noqa: F403
    from .torch.recording import entry_point, recordable, uncompiled  # noqa: F401
