import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure


@pytest.fixture
def ax():
    return Figure(figsize=(7.5, 4.0), layout="constrained").subplots()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")
