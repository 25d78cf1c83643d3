"""Estimators turn episodes, or closed forms, into the numbers that studies report."""
