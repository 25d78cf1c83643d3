"""Build the step of a model under a policy, as a chain of transformations."""
