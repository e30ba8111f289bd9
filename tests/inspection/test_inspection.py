import premov


def test_inspect_reads_every_public_file_or_says_what_is_wrong(real_data):
    found = {item.path.name: item for item in premov.inspect(real_data / "formats")}
    assert [name for name, item in found.items() if item.error] == ["empty_streams.xdf"]
    assert "no streams of type EEG" in found["empty_streams.xdf"].error
    assert ("signal", "1.0 s at 2048 Hz") in found["test.bdf"].facts
