import re

import meanfield as mf
from tests.released import interface
from tests.support import ROOT


def test_no_released_name_argument_key_or_flag_has_gone():
    now = interface.current()
    for place, words in interface.released().items():
        assert place in now and words <= now[place], place


def test_the_reference_has_every_public_name():
    page = (ROOT / "docs" / "api.rst").read_text(encoding="utf-8")
    listed = set(re.findall(r":: meanfield\.([\w.]+)", page)) | {"AccuracyWarning"}
    for name, _ in interface.public(mf, ""):
        assert {name, name.partition(".")[0]} & listed, name


def test_the_manual_lists_the_top_level():
    table = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    assert set(mf.__all__) <= set(re.findall(r"`(?:mf\.)?(\w+)`", table))
