"""A hook of MkDocs: on the page of the method, C_ℓ gets a real subscript and N^(−½) a real superscript.

The source stays plain text, which reads well in the repository, and the site needs no script to show it.
"""

import re
from typing import Any

# Tags, and code within a sentence, are left as they are. The equations are the code within <pre>.
_UNTOUCHED = re.compile(r"(<pre>(?:<span></span>)?<code>|<code>.*?</code>|<[^>]*>)")
_SUBSCRIPT = re.compile(r"_([A-Za-zℓ]+′?)")
_SUPERSCRIPT = re.compile(r"\^(?:\((.+?)\)|([A-Z]+))")


def typeset(text: str) -> str:
    text = _SUBSCRIPT.sub(r"<sub>\1</sub>", text)
    return _SUPERSCRIPT.sub(r"<sup>\1\2</sup>", text)


def on_page_content(html: str, page: Any, **_: Any) -> str:
    if page.file.src_uri != "method.md":
        return html
    pieces = _UNTOUCHED.split(html)
    pieces[::2] = map(typeset, pieces[::2])
    return f'<div class="equations">{"".join(pieces)}</div>'
