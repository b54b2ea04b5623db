"""The error messages that both frameworks' backends share."""

NO_SECOND_DERIVATIVE = (
    "Second derivatives are not supported by this detector of sionna_odemmse, because it finds "
    "its gradient by a rule that holds to first order only. Take finite differences of the "
    "gradient, in double precision."
)
