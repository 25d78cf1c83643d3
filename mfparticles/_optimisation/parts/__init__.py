"""The parts from which `solve` and the learners are assembled. None of them knows a model or a policy."""
