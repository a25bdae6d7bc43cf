import matplotlib
import pytest
from cases import SOLVERS, need

import p2pgrid as pg
from p2pgrid import registry

matplotlib.use("agg")

# These run the docs, earlier releases, browsers or workers, or hold many of our own results against
# each other. CI runs them too. A test against truth from elsewhere does not belong here.
SLOW = {
    "release", "test_docs.py", "test_docstrings.py", "test_notebooks.py", "test_studies.py",
    "test_app.py", "test_map.py", "test_report.py", "test_plots.py",
    "test_workers.py", "test_sweeps.py", "test_long_runs.py", "test_monitor.py", "test_cache.py",
    "test_stress.py", "test_properties.py", "test_certificate.py", "test_real_losses.py",
    "test_pro_rata.py", "test_condensed.py", "test_negotiation_options.py",
    "test_negotiation_ac.py", "test_excel_nets.py", "test_net_profiles.py",
}  # fmt: skip


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {item.path.name, item.path.parent.name} & SLOW:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True, scope="session")
def own_cache(tmp_path_factory):
    """The tests neither read nor fill the user's cache of grids."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("P2PGRID_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def only_bundled_pieces(monkeypatch):
    """What one test registers, the next does not find."""
    for kind in ("GRID_MODELS", "ASSET_TYPES", "POLICIES", "CHARGE_RULES", "SOLVERS"):
        pieces = getattr(registry, kind)
        monkeypatch.setattr(pieces, "_pieces", dict(pieces._pieces))


@pytest.fixture(params=SOLVERS)
def solver(request):
    if request.param == "ipopt":
        need("cyipopt", "ipopt")
    return request.param


@pytest.fixture(scope="session")
def flagship():
    return pg.load("rts96-ieee33")


@pytest.fixture(scope="session")
def flagship_result(flagship):
    return pg.clear(flagship)


@pytest.fixture
def run(capsys, monkeypatch):
    """Run the command; returns its exit code and all that it printed."""
    from p2pgrid.cli.main import main

    monkeypatch.setenv("P2PGRID_DEBUG", "1")

    def run(*arguments):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        return code, "".join(capsys.readouterr())

    return run


@pytest.fixture
def folder(tmp_path):
    """An editable copy of the five-bus case."""
    import shutil

    from p2pgrid.io.bundled import bundled_cases

    return shutil.copytree(bundled_cases()["five-bus"], tmp_path / "case")
