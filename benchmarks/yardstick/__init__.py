"""The yardstick: calibrations of data that were made from a known truth, on many kinds of model."""
