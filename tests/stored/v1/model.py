import math


def simulate(x):
    if x[1] > 5:
        raise ValueError("too fast")
    return [x[0] * math.exp(-x[1] * t) for t in range(4)]
