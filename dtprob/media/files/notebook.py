"""Media that plays inside a notebook."""

import base64
import tempfile
from collections.abc import Callable
from pathlib import Path


def embed(tag: str, suffix: str, write: Callable[[Path], None], attributes: str = "") -> str:
    """An HTML player that holds the file that `write` makes."""
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, f"shown{suffix}"))
        data = base64.b64encode(path.read_bytes()).decode()
    return f'<{tag} controls {attributes} src="data:{tag}/{suffix[1:]};base64,{data}"></{tag}>'
