import premov


def test_inspect_reads_every_public_file_or_says_what_is_wrong(real_data):
    inspections = {
        inspection.path.name: inspection for inspection in premov.inspect(real_data / "formats")
    }
    assert [name for name, inspection in inspections.items() if inspection.error] == [
        "empty_streams.xdf"
    ]
    assert "no streams of type EEG" in inspections["empty_streams.xdf"].error
    assert ("signal", "1.0 s at 2048 Hz") in inspections["test.bdf"].facts
