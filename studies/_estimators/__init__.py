"""From episodes, or from closed forms, to the numbers that studies report."""
