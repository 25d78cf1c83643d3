"""The critic on particles: its coordinates, J and its derivative, the backward fit, and the Gibbs step.

It follows these heuristic rules. Each names the seeds of tests/random_control, or the examples, that need it.

- A deterministic policy's reward in |a| is fitted apart, since a polynomial rounds off the kink (4, 16).
- Under common noise a scalar state has bases in both x and x - mean, since a joint one resolves neither well (0).
- The law's averages get a basis only under common noise or a random start: exploring moves the law too little (19, 45).
- The exploration's width stays between 5% and 100% of the actions' size. It would shrink without noise, and grow where
  an action saturates (19).
- An output beyond a bound is pulled back if the critic's gradient points inside, since it has no gradient of its own.
- After a poor step the sum of the last two is tried, since steps zigzag where the mean is stiff (price_impact, sznajd).
- A step moves at most four exploration widths, and the curvature has a floor: the fit is local, and a cost may be
  linear in the action.
"""
