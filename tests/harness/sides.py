"""Runs a test on the bare backing as well, which shows that its expectations are right."""

import pytest

each_side = pytest.mark.parametrize("side", ["bare", "mount"])
each_backing = pytest.mark.parametrize("backing", ["disk", "slowfs"])


def view_of(rig, side, backing="disk", **options):
    """The folder in which a program sees rig.source."""
    top = rig.source if backing == "disk" else rig.slow.path
    return top if side == "bare" else rig.mount(backing=top, **options).path
