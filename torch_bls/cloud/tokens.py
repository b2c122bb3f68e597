"""Bearer tokens, from a file or the environment; never from a command line, which others see."""

import os
from pathlib import Path

from torch_bls.files import read_text

TOKEN_VARIABLE = "TORCH_BLS_TOKEN"


def read_token(file: str | os.PathLike[str] | None) -> str | None:
    if file is not None:
        return checked_token(read_text(Path(file).expanduser()))
    return checked_token(token) if (token := os.environ.get(TOKEN_VARIABLE)) else None


def checked_token(token: str) -> str:
    if not isinstance(token, str):
        raise TypeError(f"The token must be a string, not {type(token).__name__}.")
    token = token.strip()
    if not token or not all("!" <= letter <= "~" for letter in token):
        raise ValueError(
            "The token must be one word of printable ASCII. Make one with `openssl rand -hex 32`."
        )
    return token
