import pytest

import jdentree as jd
from jdentree.cli.main import main


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    """Commands in a process of their own keep away from the user's cache."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.delenv("JDENTREE_NO_CACHE", raising=False)
    return tmp_path / "cache" / "jdentree"


@pytest.fixture
def run(capsys):
    def run(*arguments, status=0):
        assert main(list(map(str, arguments))) == status
        return capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def saved(net, tmp_path_factory):
    path = tmp_path_factory.mktemp("cli") / "net.jd"
    jd.save(net, path)
    return path
