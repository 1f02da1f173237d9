"""What a release offered is still offered. Each file here was written once, from that release, and is never edited."""

from pathlib import Path

import pytest

from tests.surface.listing import REQUIRES, surface

RELEASES = sorted(Path(__file__).parent.glob("*.txt"))


def breaks(released, today):
    """What is gone, and what a released call, command, route or table now requires but did not then."""
    gone = [line for line in released - today if REQUIRES not in line]
    demanded = [line for line in today - released if REQUIRES in line and line.split(REQUIRES)[0] in released]
    return sorted(gone + demanded)


@pytest.mark.parametrize("release", RELEASES, ids=lambda file: file.stem)
def test_nothing_released_is_gone_or_newly_required(release):
    assert breaks(set(release.read_text().splitlines()), surface()) == []


def test_a_removal_or_a_new_requirement_is_a_break_but_an_addition_is_not():
    today = surface()
    kept = {"python estimate takes threads", "command raretail run takes --plot", "spec.method<auto>.max_seconds"}
    assert breaks(today, today - kept) == sorted(kept)
    assert breaks(today, today | {"spec requires dt"}) == ["spec requires dt"]
    assert breaks(today, today | {"spec.unheard_of", "spec.unheard_of requires test"} - {"spec requires model"}) == []
