"""A title and some tables, as text and as HTML. Users' names are escaped here, once."""

import html

import pandas as pd


def as_text(title: str, *tables: pd.DataFrame) -> str:
    shown = (table.rename_axis(None).to_string(float_format=_number) for table in tables)
    return "\n\n".join([title, *shown])


def as_html(title: str, *tables: pd.DataFrame) -> str:
    shown = (table.rename_axis(None).to_html(border=0, float_format=_number) for table in tables)
    return "".join([f"<p><strong>{html.escape(title)}</strong></p>", *shown])


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:.5g}"
