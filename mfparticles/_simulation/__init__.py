"""The simulators, and the step that they build from a model and a policy, run and differentiate."""
