import hashlib
import os

import matplotlib.pyplot as plt
import pytest
from filelock import FileLock

os.environ["MPLBACKEND"] = "agg"
plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def scenario_output(tmp_path_factory):
    """Gives the folder that a scenario wrote. Equal files are run once, by whichever test process asks first."""
    from quietzone.scenarios import catalogue
    from quietzone.scenarios.cli import main

    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def output(scenario):
        folder = shared / hashlib.sha256(catalogue.find(str(scenario)).read_bytes()).hexdigest()[:16]
        with FileLock(folder.with_suffix(".lock")):
            if not folder.with_suffix(".done").exists():
                assert main(["run", str(scenario), "--out", str(folder)]) == 0
                folder.with_suffix(".done").touch()
        return folder

    return output
