"""The Keras layers. Import them from `sionna_odemmse`.

A detector's file holds its arguments and its method. `base.Detector` runs a call, and inherits the
rest in this order: `arguments`, `saving`, `signature`.
"""

import keras  # noqa: F401  (loaded first, so that the check sees the backend it really has)

from ..backend.environment import choose_keras_backend

choose_keras_backend()
