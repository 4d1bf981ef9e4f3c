import pytest

from sketchcore import InputError


def test_new_keys_are_told_across_requests(client, name):
    seen = f"{name}-seen"
    client.create(seen, kind="bloom", labels=["app"])
    client.batch_size = 2
    keys, labels = ["a", b"\xff", "a", "a", b"\xff"], {"app": ["x", "x", "x", "y", "x"]}
    for _ in range(2):
        found = client.insert_new(seen, keys, labels=labels, idempotency_key=seen)
        assert list(found) == [True, True, False, True, False]
    assert not client.insert_new(seen, "a", labels={"app": "x"})
    with pytest.raises(InputError, match="no weights"):
        client.insert_new(seen, {"b": 2}, labels={"app": "x"})
