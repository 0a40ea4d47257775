"""What a workbook holds besides one sheet's values and their formatting."""

import io
import re
import zipfile

_SHEET = re.compile(r"xl/worksheets/[^/]+\.xml")
# Only what is listed here may be written over, so whatever a future program adds is kept.
_SAFE_PARTS = re.compile(
    r"\[Content_Types\]\.xml|_rels/\.rels|docProps/(app\.xml|thumbnail\.\w+)|.*/"
    r"|xl/(_rels/workbook\.xml\.rels|(styles|sharedStrings|calcChain|theme/theme\d*)\.xml)"
)
_OPENED_PARTS = re.compile(rf"{_SHEET.pattern}|xl/workbook\.xml|docProps/(core|custom)\.xml")
_SAFE_ELEMENTS = re.compile(
    "worksheet|sheetData|row|c|v|is|t|dimension|ignoredErrors?|"  # Values.
    "sheet(Pr|FormatPr|Views?)|cols?|selection|pane|outlinePr|tabColor|phoneticPr|"  # Their look.
    "page(Margins|Setup|SetUpPr)|printOptions|headerFooter|"
    "workbook(Pr|View|Protection)?|bookViews|sheets?|calcPr|(fileV|v)ersion|revisionPtr|absPath|"
    "AlternateContent|Choice|ext|extLst|extCalcPr|calcFeatures|feature|"
    "(core)?Properties|creator|created|modified|lastModifiedBy|lastPrinted|revision|language"
)
_EMPTY = re.compile(rb"<[\w:]+\s*/>|<([\w:]+)></\1>")
_IN_WORDS = {
    "vbaProject": "macros",
    "[cC]omments": "comments on cells",
    "drawing|charts|media": "charts or pictures",
    "hyperlink": "links",
    "(odd|even|first)(Header|Footer)": "page headers or footers",
    "^f$": "formulas",
    "mergeCell": "merged cells",
    "definedName": "named ranges",
    "dataValidation": "rules for what may be typed",
    "[fF]ilter": "a filter",
}


def other_contents(content: bytes) -> list[str]:
    """All that writing one table over a readable workbook would lose."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    parts = [part for part in archive.namelist() if not _SAFE_PARTS.fullmatch(part)]
    unsafe = [part for part in parts if not _OPENED_PARTS.fullmatch(part)]
    for part in filter(_OPENED_PARTS.fullmatch, parts):
        tags = re.findall(rb"<(?:[\w.-]+:)?(\w+)", _EMPTY.sub(b"", archive.read(part)))
        unsafe += [
            t for t in map(bytes.decode, sorted(set(tags))) if not _SAFE_ELEMENTS.fullmatch(t)
        ]
    found = ["its other sheets"] * (len(list(filter(_SHEET.fullmatch, parts))) > 1)
    found += [words for key, words in _IN_WORDS.items() if any(re.search(key, u) for u in unsafe)]
    return found or [f"its part {name!r}" for name in unsafe]
