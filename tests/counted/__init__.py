"""The methods for one vector in plain NumPy, on arrays that count their multiplications.

Each is written as hardware would run it, and says by `part` whose work follows. Their results are
the reference for the layers, and their counts for `cost`.
"""
