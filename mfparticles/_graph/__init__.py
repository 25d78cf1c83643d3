"""Users' plain functions as graphs of arithmetic, which the kernels compile and the learners differentiate."""
