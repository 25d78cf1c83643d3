"""Expression graphs of real numbers: their operations, derivatives and values."""
