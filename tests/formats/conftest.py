import pytest

from mdp_core.io.prism_jani import storm_child


@pytest.fixture
def storm_in_this_process(monkeypatch, request):
    """Starting a process takes far longer than these models do."""
    pytest.importorskip("stormpy")

    def run(self, **changes):
        try:
            storm_child.expand(**self.job | changes)
        except Exception as error:
            return 1, str(error)
        return 0, ""

    if "cli" not in request.fixturenames:
        monkeypatch.setattr("mdp_core.io.prism_jani.storm._Storm._run", run)
        monkeypatch.setattr("sys.path", list(storm_child.sys.path))


@pytest.fixture
def file(tmp_path):
    def write(text, name="model.prism"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write
