"""A report as a browser would see it."""

from html.parser import HTMLParser
from pathlib import Path


class Page(HTMLParser):
    def __init__(self, folder="out"):
        super().__init__()
        self.tags, self.links, self.ids, self.rows, self.text = [], [], [], [], ""
        self._hidden = self._in_cell = False
        self.feed((Path(folder) / "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("src", "href"))]
        self.ids += [value for name, value in attributes if name == "id"]
        self._hidden = tag in ("style", "title")
        if tag == "tr":
            self.rows.append([])
        if tag in ("td", "th"):
            self.rows[-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._hidden = False
        self._in_cell &= tag not in ("td", "th")
        if tag in ("p", "li", "h1", "h2", "td", "th", "text"):
            self.text += "\n"

    def handle_data(self, data):
        if not self._hidden:
            self.text += data
        if self._in_cell:
            self.rows[-1][-1] += data

    def table(self, *heading):
        """The rows from a heading's on."""
        start = next(i for i, row in enumerate(self.rows) if row[: len(heading)] == list(heading))
        return self.rows[start:]
