"""What the user must know about one conversion."""


class Notes:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self.incomplete = False

    def to_do(self, text: str) -> None:
        """Needed before the switch."""
        self._add(f"to do: {text}")

    def no_equal(self, text: str) -> None:
        """A part of KEDA's rule is lost, which the running scaler would never complain of."""
        self.incomplete = True
        self.to_do(text)

    def changed(self, text: str) -> None:
        self._add(f"changed: {text}")

    def dropped(self, text: str) -> None:
        self._add(f"dropped: {text}")

    def hint(self, text: str) -> None:
        """Carried over as it was, though there may be a better way."""
        self._add(f"hint: {text}")

    def _add(self, line: str) -> None:
        if line not in self.lines:
            self.lines.append(line)
