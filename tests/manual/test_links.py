"""Every link in the manual leads somewhere, and every page can be found."""

import re
import subprocess
import unittest
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
README = ROOT / "README.md"
# A symbolic link is only an older path of a page.
PAGES = sorted(page for page in (ROOT / "docs").rglob("*.md") if not page.is_symlink())


def prose(page: Path) -> str:
    return re.sub(r"^```.*?^```$", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def anchors(page: Path) -> set[str]:
    """Those that GitHub gives the headings. It numbers a repeated one from its second use."""
    found = set()
    for heading in re.findall(r"^#+ (.*)", prose(page), re.MULTILINE):
        anchor = slug = re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")
        repeats = 0
        while anchor in found:
            repeats += 1
            anchor = f"{slug}-{repeats}"
        found.add(anchor)
    return found


def local_links(page: Path) -> list[str]:
    without_code = re.sub(r"`[^`\n]*`", "", prose(page))
    return [link for link in re.findall(r"\]\(([^)]*)\)", without_code) if "://" not in link]


def leads_somewhere(link: str, page: Path) -> bool:
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


class Links(unittest.TestCase):
    maxDiff = None

    def test_no_link_or_anchor_is_broken(self):
        links = [(link, page) for page in [README, *PAGES] for link in local_links(page)]
        self.assertGreater(len(links), len(PAGES))
        broken = [f"{page.relative_to(ROOT)}: {link}" for link, page in links if not leads_somewhere(link, page)]
        self.assertEqual(broken, [])

    def test_the_readme_lists_every_page(self):
        table = README.read_text().partition("\n## Manual\n")[2]
        self.assertEqual([page for page in PAGES if f"({page.relative_to(ROOT)})" not in table], [])

    def test_each_page_that_the_source_names_exists(self):
        search = ["git", "grep", "-I", "-o", "-E", r"docs/[a-z/-]+\.md(#[a-z0-9-]+)?", "--", ":!*.md"]
        found = subprocess.run(search, cwd=ROOT, check=True, capture_output=True, text=True).stdout.splitlines()
        self.assertEqual([line for line in found if not leads_somewhere(line.rpartition(":")[2], README)], [])
