import importlib

import pytest

from segnn_ocp.moved import MOVED


@pytest.mark.parametrize("old", MOVED)
def test_moved_modules_import_from_their_old_place(old):
    assert importlib.import_module(f"segnn_ocp.{old}") is importlib.import_module(f"segnn_ocp.{MOVED[old]}")
