"""Players for video and sound inside a Jupyter notebook."""

import base64
import tempfile
from collections.abc import Callable
from pathlib import Path


def embed(tag: str, suffix: str, write: Callable[[Path], None], attributes: str = "") -> str:
    """Return an HTML player, a "video" or an "audio" `tag`, with its file embedded as base64.

    `write` is called with a temporary path that ends in `suffix`, and has to create that file.
    """
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, f"shown{suffix}"))
        data = base64.b64encode(path.read_bytes()).decode()
    return f'<{tag} controls {attributes} src="data:{tag}/{suffix[1:]};base64,{data}"></{tag}>'
