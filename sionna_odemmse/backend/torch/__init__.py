"""The backend of Sionna 2. The same names in `tf` say what each is for."""
