"""Fill the gallery's index with the figure and the title of each page that it lists."""

from docutils import nodes
from sphinx.application import Sphinx

INDEX = "gallery/index"


def add_cards(app: Sphinx, index: nodes.document, name: str) -> None:
    if name != INDEX:
        return
    cards = nodes.container(classes=["cards"])
    for page in app.env.toctree_includes[INDEX]:
        figure = next(app.env.get_doctree(page).findall(nodes.image)).deepcopy()
        figure["alt"] = ""
        title = nodes.inline(text=app.env.titles[page].astext())
        address = app.builder.get_relative_uri(INDEX, page)
        link = nodes.reference("", "", figure, title, refuri=address, internal=True)
        cards += nodes.paragraph("", "", link)
    index.next_node(nodes.section).append(cards)


def setup(app: Sphinx) -> None:
    app.connect("doctree-resolved", add_cards)
