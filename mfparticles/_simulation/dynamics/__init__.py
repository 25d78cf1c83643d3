"""From a model and a policy to a step, and the transformations that close it."""
