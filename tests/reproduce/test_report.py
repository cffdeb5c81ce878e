import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from legibility import faults

from neurodyn.cli import _reproduce
from neurodyn.reproduce import _claims
from neurodyn.reproduce._report import PAPERS, VERDICTS

PAGE = (Path(__file__).parents[2] / "docs" / "published.md").read_text(encoding="utf-8")
ROW = re.compile(r"(?m)^\| (.+?) \| (.+?) \| (.+?) \| (agrees|differs) \|")
# The manual has a heading for each paper, in the report's order.
LISTED = dict(zip(PAPERS, map(ROW.findall, PAGE.split("\n## ")[1:]), strict=False))


@pytest.mark.slow
@pytest.mark.sample(1)
@pytest.mark.parametrize("paper", PAPERS)
def test_the_manual_agrees_with_the_report(paper, command, tmp_path, ngspice, monkeypatch):
    found, close = [], plt.close
    monkeypatch.setattr(plt, "close", lambda figure: (found.extend(faults(figure)), close(figure)))
    status, out, error = command("reproduce", "a/b", "--paper", paper, "--json", "--progress")
    claims = {claim["subject"]: claim for claim in json.loads(out)["papers"][paper]}
    assert status == 0 and "experiments" in error and LISTED[paper]
    assert not found
    for subject, published, _, verdict in LISTED[paper]:
        assert claims[subject]["published"].startswith(published)
        assert VERDICTS[claims[subject]["agrees"]] == verdict, claims[subject]
    assert all(own["agrees"] for subject, own in claims.items() if f"| {subject} |" not in PAGE)
    page = (tmp_path / "a/b/index.html").read_text(encoding="utf-8")
    pictures = re.findall(r'src="(.+?)"', page)
    assert pictures and all((tmp_path / "a/b" / name).stat().st_size > 5_000 for name in pictures)
    assert page.count("</td></tr>") == len(claims) and not re.search(r"\bnan\b", page)


def test_each_test_of_agreement_can_fail():
    hits = lambda count: np.arange(1000) < count
    pairs = [
        (_claims.printed, ("0.0190",), 0.01904, 0.01906),
        (lambda s, p, ours: _claims.within(s, p, ours, 0.01), (2,), 2.01, np.nan),
        (lambda s, p, ours: _claims.located(s, p, ours, 0.1), ([1, 2],), [1, 2.05], [1, 2.2]),
        (_claims.counted, (769, 1000), hits(740), hits(700)),
        (_claims.counted, (1000, 1000), hits(1000), hits(999)),
        (_claims.at_most, ("5e-7",), 5.4e-7, 5.6e-7),
        (_claims.at_most, ("1.18%",), 0.2, 1.19),
    ]
    for test, published, near, far in pairs:
        assert test("", *published, near).agrees and not test("", *published, far).agrees


def test_a_users_own_page_is_kept(command, tmp_path):
    assert tuple(PAPERS) == _reproduce.PAPERS
    (tmp_path / "index.html").write_text("mine")
    for folder, words in (".", "would be lost"), ("index.html", "is a file"):
        status, _, error = command("reproduce", folder)
        assert status == 2 and words in error
    assert (tmp_path / "index.html").read_text() == "mine"
    assert command("reproduce", "r", "--paper", "other")[0] == 2
