"""What mkdocs does to each page."""

import re


def on_page_content(html: str, **_: object) -> str:
    """GitHub needs a backslash before a bar in a table's code, and mkdocs would show it."""
    return re.sub(r"<table>.*?</table>", lambda x: x[0].replace("\\|", "|"), html, flags=re.DOTALL)
