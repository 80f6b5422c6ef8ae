"""How the mirror keeps applications and their tombstones."""

from pfdf.store.mirror import Mirror


def written(application_id, revision, body=b"{}"):
    """A record's name and bytes. Without a body, it is a tombstone."""
    return f"a:{application_id}", b'%d {"revisions":[0]}\n%b' % (revision, body)


def mirror_of(*changes):
    mirror = Mirror()
    mirror.apply(changes)
    return mirror


def test_an_application_that_is_written_again_becomes_the_newest():
    mirror = mirror_of(written("a", 1), written("b", 2), written("c", 3), written("a", 4))
    assert [entry.id for entry in mirror.written_after(2)] == ["a", "c"]


def test_only_tombstones_from_before_the_pruned_revision_are_dropped():
    mirror = mirror_of(written("old", 1, b""), written("back", 2, b""), written("edge", 3, b""), written("back", 4))
    mirror.drop_tombstones_before(3)
    assert list(mirror.applications) == ["edge", "back"]
    assert [entry.id for entry in mirror.live_entries()] == ["back"]


def test_two_mirrors_differ_by_revision_content_and_presence():
    ours = mirror_of(written("same", 1), written("revision", 2), written("content", 3), written("only ours", 4))
    theirs = mirror_of(written("same", 1), written("revision", 5), written("content", 3, b"[]"), written("new", 6))
    assert ours.differing_application_ids(theirs) == {"revision", "content", "only ours", "new"}
