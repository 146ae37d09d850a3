"""What the manual shows must work."""

import re
import textwrap

import pytest
import yaml

from e2e.localcluster.tools import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
OTHER_PROJECTS = re.compile(r"keda\.sh|argoproj\.io|fluxcd\.io|coreos\.com|kustomize\.config")


def manifests_in(path):
    blocks = [path.read_text()]
    if path.suffix == ".md":
        blocks = re.findall(r"^ *```ya?ml\n(.*?)^ *```", blocks[0], re.MULTILINE | re.DOTALL)
    return [
        document
        for block in blocks
        if "apiVersion:" in block
        for document in yaml.safe_load_all(textwrap.dedent(block))
        if isinstance(document, dict) and "apiVersion" in document
        if not OTHER_PROJECTS.search(document["apiVersion"])
    ]


WITH_MANIFESTS = filter(manifests_in, [*PAGES, *sorted(ROOT.glob("manifests/**/*.yaml"))])


def short(path):
    return str(path.relative_to(ROOT))


@pytest.mark.parametrize("path", list(WITH_MANIFESTS), ids=short)
def test_the_api_server_accepts_every_manifest(cluster, path):
    documents = manifests_in(path)
    for document in documents:
        document["metadata"].pop("namespace", None)
    command = ("apply", "--dry-run=server", "--validate=strict", "--output=name", "-f", "-")
    accepted = cluster.kubectl(*command, input=yaml.safe_dump_all(documents)).stdout
    assert len(accepted.splitlines()) == len(documents)


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_between_pages_lead_somewhere():
    broken = []
    for page in PAGES:
        for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", prose(page)):
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{short(page)}: {name}#{anchor}")
    assert not broken
