"""The address that the workbench prints."""

from unittest.mock import MagicMock

import pytest
from cases import need


@pytest.mark.parametrize(
    ("host", "shown"), [("::1", "[::1]"), ("[::1]", "[::1]"), ("localhost", "localhost")]
)
def test_the_address_is_a_valid_url(monkeypatch, capsys, host, shown):
    need("dash", "app")
    from p2pgrid.app import server

    listener = MagicMock()
    listener.getsockname.return_value = (host, 8050)
    monkeypatch.setattr(server.socket, "create_server", lambda *_, **__: listener)
    monkeypatch.setattr(server, "make_server", MagicMock())
    server.serve(host, 8050)
    assert capsys.readouterr().out.startswith(f"The workbench is at http://{shown}:8050/")
