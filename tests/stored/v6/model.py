import math


def simulate(x):
    if x[1] > 5:
        raise ValueError("too fast")
    return {"t": [0, 1, 2, 3], "y": [x[2] * x[0] * math.exp(-x[1] * t) for t in range(4)]}
