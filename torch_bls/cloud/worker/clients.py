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
_COMMENT = re.compile(r"(^|\s)#.*")
_NAME_ALONE = re.compile(r"[\w.@-]{1,64}\s*:", re.ASCII)
_SHORTEST_TOKEN = 16
_log = logging.getLogger(__name__)


class Clients:
    def __init__(self, token: str | None = None, file: str | None = None) -> None:
        # Settled once, so that no change to the file can open the worker to everybody.
        self.needs_token = token is not None or file is not None
        self._file = None if file is None else Path(file).expanduser()
        self._names = {} if token is None else {token: UNNAMED}  # by token
        if self._file is not None:
            self._names = _read(self._file)

    @property
    def names(self) -> set[str]:
        """Of the clients that may call. Without tokens, everybody is the same client."""
        if not self.needs_token:
            return {UNNAMED}
        return set(self._names.values())

    def reload(self) -> None:
        """A file that cannot be read changes nothing, so that a slip does not end every fit."""
        if self._file is None:
            _log.info("there is no token file to read again")
            return
        try:
            self._names = _read(self._file)
        except (OSError, ValueError) as error:
            _log.error("keeping the tokens as they were, so nobody is revoked: %s", error)
        else:
            _log.info("read the tokens again: %d client(s)", len(self.names))

    def name_for(self, authorization: str) -> str:
        if not self.needs_token:
            return UNNAMED
        scheme, _, offered = authorization.partition(" ")
        found = [
            name
            for token, name in self._names.items()
            if hmac.compare_digest(offered.encode(), token.encode())
        ]
        if not found or scheme.lower() != "bearer":
            raise Refusal("unauthorised", "The bearer token is missing or wrong.")
        return found[0]

    def warn_of_short_tokens(self) -> None:
        for name in {name for token, name in self._names.items() if len(token) < _SHORTEST_TOKEN}:
            _log.warning(
                "the token of %s is short enough to guess; use `openssl rand -hex 32`", name
            )


def _read(path: Path) -> dict[str, str]:
    lines = _lines_with_tokens(path)
    if not lines:
        _log.warning("%s holds no token outside a # comment, so nobody is let in", path)
        return {}
    if len(lines) == 1:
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


def _lines_with_tokens(path: Path) -> dict[int, str]:
    """By line number, and without their comments."""
    lines = {}
    for number, line in enumerate(read_text(path).split("\n"), 1):
        content = _COMMENT.sub("", line).strip()
        # A name whose token was deleted must not become a bare token, which anybody could guess.
        if content and not _NAME_ALONE.fullmatch(content):
            lines[number] = content
    return lines


def _only_line(line: str) -> dict[str, str]:
    """A bare token may hold a colon. So the whole line serves too, and a short tail does not."""
    match = _LINE.fullmatch(line)
    if not match or len(match[2]) < min(_SHORTEST_TOKEN, len(match[1])):
        return {checked_token(line): UNNAMED}
    return dict.fromkeys([checked_token(match[2]), f"{match[1]}:{match[2]}"], match[1])
