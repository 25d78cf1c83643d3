"""From a model and a policy to the routines that the driver runs."""
