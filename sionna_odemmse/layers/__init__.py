"""The Keras layers. Import them from `sionna_odemmse`."""

import keras  # noqa: F401  (loaded first, so that the check sees the backend it really has)

from ..backend.environment import choose_keras_backend

choose_keras_backend()
