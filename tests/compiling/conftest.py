import pytest

from torch_guarded_agd.compiling import program, template
from torch_guarded_agd.core import internals


class StandIn:
    """Runs what Inductor would be given, as it is. So a test of the logic needs no C++."""

    def __init__(self):
        self.programs = self.calls = 0
        self.spoil = lambda results: results

    def __call__(self, function, inputs, device, rewrite):
        def code(given):
            self.calls += 1
            return self.spoil(function(*given))

        self.programs += 1
        return code, None


@pytest.fixture
def compiler(monkeypatch, tmp_path):
    monkeypatch.setattr(internals, "inductor_code", stand_in := StandIn())
    monkeypatch.setattr(internals, "inductor_folder", lambda: str(tmp_path))
    monkeypatch.setattr(program, "_CODE", {})
    monkeypatch.setattr(template, "_TEMPLATES", {})
    monkeypatch.setattr(template, "_REFUSALS", {})
    return stand_in
