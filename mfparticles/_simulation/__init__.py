"""From a model and a policy to a step, and the simulators that run it and differentiate it."""
