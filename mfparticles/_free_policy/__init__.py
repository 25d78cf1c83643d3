"""The free policy: splines or a network, over features and times that it chooses from the model."""
