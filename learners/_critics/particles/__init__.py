"""The critic on particles, and the Gibbs step that it leads to."""
