"""The door through which `learners` and `studies` use what is not public. It is outside the promise to users.

Each module here is one service:

    checks      turn inputs as people type them into clean values
    display     progress bars, and users' text in figures
    episodes    stream episodes into a store, and read them back a piece at a time
    machine     threads, memory and workers
    riccati     the linear-quadratic model in closed form. It is a truth, so no learner may use it
    simulation  choose a simulator, say what it runs, and draw from its noise
    symbolic    trace a function, average and differentiate it, and compile the result
"""
