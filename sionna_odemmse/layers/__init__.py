"""The Keras layers. Import them from `sionna_odemmse`.

A detector's file holds its arguments and its method, and saved models name those files. `base` has
the class that they all share. It reads its inputs by `interface`, and runs a plan by `calls`.
"""

import keras  # noqa: F401  (loaded first, so that the check sees the backend it really has)

from ..backend.environment import choose_keras_backend

choose_keras_backend()
