"""Loads whose power depends on their voltage: S = S0 (1 + i (|V| - 1) + z (|V|² - 1)), for P and Q apart."""

import numpy as np


def voltage_factor(current: np.ndarray, impedance: np.ndarray, vm: np.ndarray) -> np.ndarray:
    """S / S0: real for P, imaginary for Q."""
    return (1 + 1j) + current * (vm - 1) + impedance * (vm**2 - 1)


def scale_parts(power: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """P times the real part of `factor`, and Q times its imaginary part."""
    return power.real * factor.real + 1j * power.imag * factor.imag
