"""A MkDocs hook that lists the models. Flax writes their constructors at import, so the source does not show them."""

import dataclasses
import textwrap

from eegjax.models.registry import NETWORKS

_PLACE = "<!-- Every model, with its signature. -->"
_NOT_OPTIONS = ("parent", "name", "precomputed")


def on_page_markdown(markdown: str, **_: object) -> str:
    """Fills in the models' reference."""
    if _PLACE not in markdown:
        return markdown
    return markdown.replace(_PLACE, "\n".join(_section(name, model) for name, model in NETWORKS.items()))


def _section(name: str, model: type) -> str:
    fields = (field for field in dataclasses.fields(model) if field.name not in _NOT_OPTIONS)
    arguments = (
        field.name + ("" if field.default is dataclasses.MISSING else f"={field.default!r}") for field in fields
    )
    signature = textwrap.fill(f"eegjax.models.{model.__name__}({', '.join(arguments)})", 80, subsequent_indent="    ")
    return f"""
### {model.__name__}

```python
{signature}
```

In a config, `model.name="{name}"`.

::: {model.__module__}.{model.__name__}
    options: {{members: false, show_root_heading: false, show_root_toc_entry: false}}
"""
