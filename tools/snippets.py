"""Run the Python snippets of Markdown pages, and write what each prints in a block after it.

python tools/snippets.py README.md docs/*.md
"""

import io
import math
import re
import sys
from contextlib import redirect_stdout
from pathlib import Path

SNIPPET = re.compile(r"```python\n(?P<code>.*?)```\n(\n```text\n(?P<output>.*?)```\n)?", re.DOTALL)
NUMBER = re.compile(r"[-+]?\d+\.?\d*(?:e[-+]?\d+)?")


def run(text):
    """What each snippet prints. It sees the names of those before it."""
    names, outputs = {}, []
    for snippet in SNIPPET.finditer(text):
        with redirect_stdout(io.StringIO()) as printed:
            exec(snippet["code"], names)
        outputs.append("".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines()))
    return outputs


def shown(text):
    return [snippet["output"] or "" for snippet in SNIPPET.finditer(text)]


def agree(one, other):
    """Whether two outputs differ by no more than they may between processors."""
    words = ["".join(NUMBER.sub("#", text).split()) for text in (one, other)]
    pairs = zip(NUMBER.findall(one), NUMBER.findall(other))
    return words[0] == words[1] and all(
        math.isclose(float(a), float(b), rel_tol=0.05, abs_tol=0.005) for a, b in pairs
    )


def with_outputs(text):
    outputs = iter(run(text))

    def rewrite(snippet):
        output = next(outputs)
        return f"```python\n{snippet['code']}```\n" + (
            f"\n```text\n{output}```\n" if output else ""
        )

    return SNIPPET.sub(rewrite, text)


if __name__ == "__main__":
    for page in map(Path, sys.argv[1:]):
        page.write_text(with_outputs(page.read_text("utf-8")), "utf-8")
