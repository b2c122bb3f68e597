"""Who may call a worker: one bare token, or a `name:token` line for each client."""

import hmac
import logging
import re
from pathlib import Path

from torch_bls.cloud.messages import Refusal
from torch_bls.cloud.tokens import checked_token
from torch_bls.files import read_text

UNNAMED = "default"

_LINE = re.compile(r"([\w.@-]{1,64})\s*:\s*(\S+)", re.ASCII)
_SHORTEST_TOKEN = 16
_log = logging.getLogger(__name__)


class Clients:
    def __init__(self, token: str | None = None, file: str | None = None) -> None:
        self._file = None if file is None else Path(file).expanduser()
        self._names = {} if token is None else {token: UNNAMED}  # by token
        if self._file is not None:
            self._names = _read(self._file)

    def __len__(self) -> int:
        """None at all means that anybody may call."""
        return len(set(self._names.values()))

    def reload(self) -> None:
        """A file that cannot be read changes nothing."""
        try:
            self._names = self._names if self._file is None else _read(self._file)
        except (OSError, ValueError) as error:
            _log.error("keeping the tokens as they were: %s", error)
        else:
            _log.info("read the tokens again: %d client(s)", len(self))

    def name_for(self, authorization: str) -> str:
        names, (scheme, _, offered) = self._names, authorization.partition(" ")
        found = [
            name
            for token, name in names.items()
            if hmac.compare_digest(offered.encode(), token.encode())
        ]
        if names and not (found and scheme.lower() == "bearer"):
            raise Refusal("unauthorised", "The bearer token is missing or wrong.")
        return found[0] if names else UNNAMED

    def warn_of_short_tokens(self) -> None:
        for name in {name for token, name in self._names.items() if len(token) < _SHORTEST_TOKEN}:
            _log.warning(
                "the token of %s is short enough to guess; use `openssl rand -hex 32`", name
            )


def _read(path: Path) -> dict[str, str]:
    lines = {
        n: line.strip() for n, line in enumerate(read_text(path).split("\n"), 1) if line.strip()
    }
    if len(lines) > 1:
        lines = {number: line for number, line in lines.items() if not line.startswith("#")}
    if len(lines) <= 1:
        return _only_line("".join(lines.values()))
    names: dict[str, str] = {}
    for number, line in lines.items():
        if not (match := _LINE.fullmatch(line)):
            raise ValueError(
                f"{path}, line {number}, is not name:token. A name has letters, digits and _.@-"
            )
        if names.setdefault(checked_token(match[2]), match[1]) != match[1]:
            raise ValueError(
                f"{path}, line {number}, repeats another client's token. Make a new one."
            )
    return names


def _only_line(line: str) -> dict[str, str]:
    """A bare token may hold a colon. So the whole line serves too, and a short tail does not."""
    match = _LINE.fullmatch(line)
    if not match or len(match[2]) < min(_SHORTEST_TOKEN, len(match[1])):
        return {checked_token(line): UNNAMED}
    return dict.fromkeys([checked_token(match[2]), f"{match[1]}:{match[2]}"], match[1])
