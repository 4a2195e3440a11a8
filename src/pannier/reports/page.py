"""Assembles and writes a self-contained HTML page, which runs no script and prints well."""

import datetime
import os
from collections.abc import Iterable
from importlib import resources
from pathlib import Path

import pannier
from pannier.core.errors import InputError
from pannier.files.writing import write_whole
from pannier.reports.blocks import Block, escaped
from pannier.reports.colours import STYLE_SHEET

_CONTENT_SECURITY_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


def page(title: str, blocks: Iterable[Block]) -> str:
    """Returns the page's HTML: a title, the version, the time and a table of contents, followed by `blocks`."""
    links: list[str] = []
    body = []
    for block in blocks:
        if block.title is not None:
            body.append(f'<a id="part-{len(links)}"></a>')
            links.append(f'<a href="#part-{len(links)}">{escaped(block.title)}</a>')
        body.append(block.markup)
    now = datetime.datetime.now(datetime.UTC)
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_CONTENT_SECURITY_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escaped(title)}</title>",
            f"<style>{STYLE_SHEET}{resources.files('pannier.reports').joinpath('page.css').read_text('utf-8')}</style>",
            f"</head><body><header><h1>{escaped(title)}</h1>",
            f'<p class="muted">Pannier {pannier.__version__} · {now:%Y-%m-%d %H:%M} UTC</p>',
            f"<nav>{' '.join(links)}</nav></header><main>",
            *body,
            "</main></body></html>\n",
        ]
    )


def check_page_path(path: str | os.PathLike[str]) -> Path:
    """Refuse a path that cannot be written, so that a caller can find out before a long run."""
    target = Path(path)
    if target.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"report: {str(target)!r} is not the name of a web page; end it in .html")
    if not os.path.isdir(target.parent) or os.path.isdir(target):
        raise InputError(f"report: {str(target)!r} is not a file in a folder that exists; create the folder")
    return target


def write_page(path: str | os.PathLike[str], text: str) -> None:
    write_whole(check_page_path(path), text.encode())
