"""Sine-Gordon by a Fourier method and an adaptive integrator: a solver unlike liftrom's own."""

import numpy as np
from scipy.integrate import solve_ivp

LENGTH = 30.0


def sine_gordon(times, mu=1.0, nodes=96):
    """q_tt = q_xx - mu sin q from 2 sech x at rest, periodic. q and p, each (times, nodes)."""
    x = LENGTH * (np.arange(nodes) / nodes - 0.5)
    squares = (2 * np.pi * np.fft.rfftfreq(nodes, LENGTH / nodes)) ** 2

    def rate(_, y):
        q, p = y.reshape(2, -1)
        return np.r_[p, -np.fft.irfft(squares * np.fft.rfft(q), nodes) - mu * np.sin(q)]

    start = np.r_[2 / np.cosh(x), 0 * x]
    y = solve_ivp(rate, times[[0, -1]], start, "DOP853", times, rtol=1e-10, atol=1e-12).y
    return y[:nodes].T, y[nodes:].T
