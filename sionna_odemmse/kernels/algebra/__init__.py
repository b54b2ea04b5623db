"""Dense linear algebra on lanes: products, Cholesky's method and eigendecompositions."""
