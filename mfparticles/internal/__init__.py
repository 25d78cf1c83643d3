"""The door through which `learners` and `studies` use what is not public. It is outside the promise to users.

Each of these modules is one service:

    checks        turn inputs as people type them into clean values
    display       progress bars, and users' text in figures
    episodes      stream episodes into a store, and read them back a piece at a time
    limits        the threads and the memory at hand
    optimisation  the parts from which an optimiser is assembled
    policies      policies in files, and what a learner needs of a free policy
    riccati       the linear-quadratic model in closed form. It is a truth, so no learner may use it
    simulation    ask a simulator what it runs, and draw from its noise
    symbolic      trace a function, average and differentiate it, and compile the result
    workers       run tasks on a pool or a cluster
"""

from .._support import checks, limits, workers

__all__ = ["checks", "limits", "workers"]
