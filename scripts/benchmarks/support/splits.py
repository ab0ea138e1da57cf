"""Training rows and held-out rows of the target, from real tables and from generated ones."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from support import generated

OUTCOMES = {
    "cofs": ["y"],
    "freesolv": ["y"],
    "battery": ["energy_Wh_kg", "peak_temp_C"],
    "bracket": ["stress_MPa", "mass_kg", "deflection_mm"],
}
LEVELS = ((4, 12, 4), (3, 16, 8), (10,), (6, 7))


class Split(NamedTuple):
    """Numbers lie on [0, 1] and categories are codes. The last column of `X` is the source."""

    name: str
    X: ndarray
    y: ndarray
    test_X: ndarray
    test_y: ndarray
    levels: tuple[int, ...] = ()  # of the categories, which are the last inputs


def real_splits(folder: Path, seeds: range) -> Iterator[Split]:
    """10 target rows and 80 cheap ones, drawn independently; the other target rows held out."""
    for file, outcomes in OUTCOMES.items():
        table = pd.read_csv(folder / f"{file}.csv").dropna()
        inputs = table.drop(columns=["id", "source", "cost", *outcomes]).to_numpy()
        inputs = (inputs - inputs.min(0)) / np.ptp(inputs, axis=0)
        by_cost = table.groupby("source")["cost"].mean().sort_values(ascending=False).index
        source = by_cost.get_indexer(table["source"])
        X = np.column_stack([inputs, source])
        for outcome in outcomes:
            y, name = table[outcome].to_numpy(), file if outcome == "y" else outcome.split("_")[0]
            for rng in map(np.random.default_rng, seeds):
                target, *cheap = (rng.permutation(np.flatnonzero(source == s)) for s in set(source))
                seen = np.concatenate([target[:10], *(rows[: 80 // len(cheap)] for rows in cheap)])
                yield Split(name, X[seen], y[seen], inputs[target[10:]], y[target[10:]])


def generated_split(seed: int) -> Split:
    """A table with 1 to 18 inputs. One in four has categories, and half have noise."""
    rng = np.random.default_rng([seed, 12])
    levels = LEVELS[seed // 4 % len(LEVELS)] if seed % 4 == 3 else ()
    numeric = int(rng.choice([0, 1, 3] if levels else [1, 2, 3, 4, 6, 6, 10, 14, 18]))
    # Each level stands for hidden properties, and only some of many numeric inputs matter.
    properties = [rng.random((count, rng.choice([1, 3, 6]))) for count in levels]
    active = min(numeric, int(rng.integers(3, 9)))
    d = active + sum(each.shape[1] for each in properties)
    rank = int(rng.choice([3, numeric])) if numeric > 6 else numeric
    mixing = rng.standard_normal((rank, numeric))

    def draw(n: int) -> ndarray:
        x = rng.random((n, numeric))
        if rank < numeric:  # Descriptors are correlated.
            x = 0.1 * x + 0.9 / (1 + np.exp(-rng.standard_normal((n, rank)) @ mixing / 2))
        return np.column_stack([x, *(rng.integers(count, size=n) for count in levels)])

    def hidden(X: ndarray) -> ndarray:
        codes = X[:, numeric:].astype(int).T
        return np.column_stack([X[:, :active], *map(ndarray.__getitem__, properties, codes)])

    smooth = generated.standardised(generated.SHAPES[seed % 5](rng, d), d)
    jumble, roughness = 1e4 * rng.standard_normal(d), rng.choice([0, 0, 0.5]) * (numeric > 4)

    def target(x: ndarray) -> ndarray:
        return smooth(x) + roughness * np.sin(x @ jumble)

    relations = [generated.RELATIONS[seed % 7], *rng.choice(generated.RELATIONS, seed % 3 // 2)]
    functions = [target, *(generated.cheap_source(rng, target, d, each) for each in relations)]
    cheap = int(rng.choice([25, 50, 80] if numeric > 1 or levels else [12, 25]))
    sizes = [int(rng.choice([3, 6, 10, 10, 10, 25])), *[cheap] * len(relations)]
    noise, is_positive = rng.choice([0, 0, 0.03, 0.2]), rng.random() < 0.25

    def observe(source: int, X: ndarray) -> ndarray:
        y = functions[source](hidden(X)) + noise * rng.standard_normal(len(X))
        return np.exp(0.8 * np.arcsinh(y / 2) * 2) if is_positive else y

    blocks, test_X = [draw(n) for n in sizes], draw(300)
    X = np.column_stack([np.concatenate(blocks), np.repeat(range(len(sizes)), sizes)])
    y = np.concatenate([observe(source, block) for source, block in enumerate(blocks)])
    name = "categories" if levels else relations[0]
    return Split(name, X, y, test_X, observe(0, test_X), levels)


def smooth_split(seed: int, cheap: int) -> Split:
    """9 target rows of a smooth function of 2 to 4 inputs, and the first `cheap` of a sequence."""
    rng, d = np.random.default_rng([seed, 13]), 2 + seed % 3
    target = generated.standardised((generated.waves, generated.power_laws)[seed % 2](rng, d), d)
    source = generated.cheap_source(rng, target, d, ("faithful", "biased")[seed // 2 % 2])
    own, test_X, others = rng.random((9, d)), rng.random((300, d)), rng.random((cheap, d))
    X = np.column_stack([np.vstack([own, others]), np.repeat([0, 1], [9, cheap])])
    return Split("smooth", X, np.append(target(own), source(others)), test_X, target(test_X))
