import os

import matplotlib.pyplot as plt
import pytest

os.environ["MPLBACKEND"] = "agg"
plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
