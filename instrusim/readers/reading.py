"""The line that says how a file was read. Every reader ends with one, so that nothing is guessed or dropped unsaid."""

from collections.abc import Iterable
from pathlib import Path

from instrusim.running.progress import inform


class Reading:
    """What a reader assumed about one file, and which parts of it the reader left unused."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._assumed: list[str] = []
        self._unused: dict[str, list[str]] = {}

    def assume(self, assumption: str) -> None:
        """Note something that the file does not state, such as "lengths in m (the key unit overrules it)"."""
        if assumption not in self._assumed:
            self._assumed.append(assumption)

    def leave(self, kind: str, names: Iterable[object]) -> None:
        """Note parts that are not used. `kind` is a singular noun, such as "column" or "extension"."""
        for name in map(str, names):
            if name not in self._unused.setdefault(kind, []):
                self._unused[kind].append(name)

    def line(self, contents: str) -> str:
        """The whole line. `contents` continues "Read FILE as"."""
        sentences = [f"Read {self.path.name} as {contents}."]
        if self._assumed:
            sentences.append(f"Assumed: {'; '.join(self._assumed)}.")
        if self._unused:
            parts = []
            for kind, names in self._unused.items():
                noun = f"{kind}s" if len(names) > 1 else kind
                parts.append(f"{noun} {', '.join(names)}")
            sentences.append(f"Not used: {'; '.join(parts)}.")
        return " ".join(sentences)

    def report(self, contents: str) -> None:
        """Tell the user the line."""
        inform(self.line(contents))
