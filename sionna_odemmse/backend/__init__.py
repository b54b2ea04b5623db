"""The code that names TensorFlow or PyTorch.

`ops` loads the framework; `environment` and `startup` do not when they are imported.
"""
