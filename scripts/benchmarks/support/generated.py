"""Random multi-fidelity problems on the unit cube, on which the defaults are tuned."""

from collections.abc import Callable

import numpy as np
from numpy import ndarray
from numpy.random import Generator

Function = Callable[[ndarray], ndarray]  # n x d to n


def waves(rng: Generator, d: int, length: float | None = None) -> Function:
    """Nearly a draw from a GP, of any smoothness, in which some inputs matter less."""
    length = length or rng.uniform(0.14, 0.35) * d**0.75
    freedom = rng.choice([5, 9, 100])
    frequencies = rng.standard_normal((96, d)) / np.sqrt(rng.chisquare(freedom, (96, 1)) / freedom)
    frequencies /= length * rng.lognormal(0, 0.4, d)
    phases, weights = rng.uniform(0, 2 * np.pi, 96), rng.standard_normal(96)
    return lambda X: np.cos(X @ frequencies.T + phases) @ weights


def bowl(rng: Generator, d: int) -> Function:
    """A tilted valley with steep or gentle walls and some ripples."""
    centre, power = rng.uniform(0.1, 0.9, d), rng.uniform(0.8, 1.8)
    axes = np.linalg.qr(rng.standard_normal((d, d)))[0] * rng.lognormal(0, 0.5, d)
    walls = standardised(lambda X: np.square((X - centre) @ axes).sum(-1) ** power, d)
    ripples, size = standardised(waves(rng, d), d), rng.uniform(0, 0.25)
    return lambda X: walls(X) + size * ripples(X)


def wells(rng: Generator, d: int) -> Function:
    """A few wells of different depths in a plain."""
    centres, depths = rng.uniform(0.05, 0.95, (4, d)), rng.uniform(0.4, 1, 4)
    widths = rng.lognormal(np.log(0.13 * d**0.7), 0.35, (4, d))
    return lambda X: -np.exp(-np.square((X[:, None] - centres) / widths).sum(-1)) @ depths


def power_laws(rng: Generator, d: int) -> Function:
    """Opposing products of powers, as in design formulas: some inputs end on a bound."""
    powers = rng.normal(0, 1.6 / d**0.35, (3, d))
    powers[1] -= powers[0]
    return lambda X: np.exp(np.log(0.5 + X) @ powers.T).sum(-1)


def skewed(rng: Generator, d: int) -> Function:
    """Waves with tall peaks or deep troughs."""
    plain, rate = standardised(waves(rng, d), d), rng.choice([-0.5, 0.8])
    return lambda X: np.exp(rate * plain(X)) / rate


SHAPES = (waves, bowl, wells, power_laws, skewed)
RELATIONS = ("faithful", "biased", "shifted", "nonlinear", "local", "noisy", "useless")
# Kept apart, since the older sets draw from `RELATIONS` by position.
HARDER_RELATIONS = ("rough", "deceptive")


def standardised(function: Function, d: int, X: ndarray | None = None) -> Function:
    """With a mean of 0 and a deviation of 1 at `X`, or else over the unit cube."""
    values = function(np.random.default_rng(0).random((1024, d)) if X is None else X)
    mean, std = values.mean(), values.std()
    return lambda X: (function(X) - mean) / std


def cheap_source(rng: Generator, target: Function, d: int, relation: str) -> Function:
    """A source with this relation to a standardised target, in slightly other units."""
    other = standardised(SHAPES[rng.integers(len(SHAPES))](rng, d), d)
    if relation == "useless" and rng.random() < 0.6:
        other = standardised(waves(rng, d, length=rng.uniform(0.03, 0.12) * d**0.5), d)
    trend = standardised(waves(rng, d, length=rng.uniform(0.3, 1) * d**0.5), d)
    shift, stretch = rng.normal(0, 0.08, d), rng.lognormal(-0.15, 0.3, d)
    normal = rng.standard_normal(d) / d**0.5
    size, rate = rng.uniform(0.3, 1), rng.choice([-1, 1]) * rng.uniform(0.4, 0.9)
    jumble = 1e4 * rng.standard_normal(d)
    sign = -1 if relation == "biased" and rng.random() < 0.1 else 1
    if relation == "rough":
        other = standardised(waves(rng, d, length=rng.uniform(0.04, 0.1) * d**0.5), d)
    if relation == "deceptive":
        brim = np.quantile(target(rng.random((1024, d))), rng.uniform(0.03, 0.15))

    def shape(X: ndarray) -> ndarray:
        match relation:
            case "faithful":
                return target(X) + 0.06 * size * trend(X)
            case "biased":
                return target(X) + 2 * size**2 * trend(X)
            case "shifted":
                return target(np.clip(0.5 + stretch * (X - 0.5) + shift, -0.2, 1.2))
            case "nonlinear":
                return np.arcsinh(np.expm1(rate * target(X)) / rate) + 0.1 * size * trend(X)
            case "local":
                wrong = 1 / (1 + np.exp(12 * ((X - 0.5) @ normal + 0.1)))
                return (1 - wrong) * target(X) + wrong * other(X)
            case "noisy":
                return target(X) + 0.2 * size * np.sin(X @ jumble)
            case "rough":
                return target(X) + 0.6 * size * other(X)
            case "deceptive":  # Right everywhere but in the best region, where it turns back up.
                return brim + np.abs(target(X) - brim) + 0.1 * size * trend(X)
        return other(X)

    scale, offset = sign * rng.lognormal(-0.1, 0.4), rng.standard_t(2) * 0.7
    return lambda X: scale * shape(X) + offset


def measured_table(
    rng: Generator, d: int, rows: int, relations: list[str]
) -> tuple[ndarray, list[ndarray]]:
    """A `rows x d` pool as experiments give one, and the values of the target and of each source.

    The candidates cluster, and the outcome is skewed. The inputs leave a grain unexplained, of
    which the sources share a part.
    """
    centres = rng.standard_normal((6, d))
    pool = centres[rng.integers(6, size=rows)] + 0.7 * rng.standard_t(6, (rows, d))
    pool = (pool - pool.min(0)) / np.ptp(pool, axis=0)
    shape = SHAPES[rng.integers(len(SHAPES))](rng, d)
    smooth = standardised(shape, d, pool)
    grain, rate = rng.uniform(0.15, 0.8) * rng.standard_normal(rows), rng.choice([-0.5, 0.01, 0.7])
    shapes = [smooth, *(cheap_source(rng, smooth, d, each) for each in relations)]
    columns = []
    for each in shapes:
        values = standardised(each, d, pool)(pool)
        values += np.sign(values @ smooth(pool)) * grain
        values += rng.lognormal(-1.7, 0.7) * rng.standard_normal(rows)
        columns.append(np.expm1(rate * values.clip(-5, 5)) / rate)
    return pool, columns
