"""A program written against a release keeps working in every later one."""

from tests.project.interface import current, recorded


def test_nothing_public_is_removed_or_renamed():
    now, promised = current(), recorded()
    assert "algorithm='auto'" in promised["df.ic.npmle()"]
    assert not [name for name in promised if name not in now]
    assert not [
        f"{name} {word}" for name, words in promised.items() for word in words if word not in now[name]
    ]
    # A program in SQL may take a result's columns by their places, so new ones go last.
    assert not [
        name for name, words in promised.items() if name.endswith("[]") and now[name][: len(words)] != words
    ]
