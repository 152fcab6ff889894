import subprocess
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers import RadioError
from drivers.radios.gnuradio import parse_message
from testbed import run
from tests.stand_ins import pushing, tag_header
from tests.support import ROOT, SYSTEM_PYTHON, array_capture, free_address, ray, reference_scene, wait_until

CAPTURE, CHANNEL = array_capture(20_000)

pmts = st.recursive(
    st.sampled_from([b"\x00", b"\x06", b"\x03" + bytes(4), b"\x04" + bytes(8), b"\x02\x00\x03abc"]),
    lambda inner: (
        st.tuples(inner, inner).map(lambda pair: b"\x07" + b"".join(pair))
        | st.lists(inner, max_size=3).map(lambda items: b"\x0c" + len(items).to_bytes(4) + b"".join(items))
    ),
)


@given(st.lists(st.tuples(pmts, pmts, pmts).map(b"".join), max_size=3))
def test_samples_are_found_behind_any_tags(tags):
    offset, samples = parse_message(tag_header(42, tags) + CAPTURE[:3].tobytes(), 5, tags=True)
    assert offset == 42
    np.testing.assert_array_equal(samples, CAPTURE[:3])


@given(st.binary(max_size=60) | pmts.map(lambda each: each[:-1]))
def test_broken_tags_give_an_error_or_whole_items(junk):
    with suppress(RadioError):
        assert parse_message(tag_header(0, [junk]), 2, tags=True)[1].shape[1] == 2


def test_offsets_in_the_tags_count_what_was_lost():
    parts = enumerate(np.split(CAPTURE, 20))
    with pushing([tag_header(1000 * n) + part.tobytes() for n, part in parts if n not in (4, 5)]) as address:
        scene = reference_scene(driver="gnuradio", address=address, socket="pull", channels=5)
        summary = run(scene, {"tracker.symbols": 8000}).summary
    assert (summary["gaps"], summary["symbols_missed"]) == (1, 2000)


@pytest.mark.parametrize(("messages", "cause"), [([bytes(48)], "frontend.channels"), ([], "Start the flowgraph")])
def test_wrong_vector_length_or_silence_is_named(messages, cause):
    with pushing(messages) as address, pytest.raises(RadioError, match=cause):
        run(reference_scene(driver="gnuradio", address=address, socket="pull", channels=5, timeout_s=0.5))


@pytest.mark.gnuradio
def test_every_kind_of_value_that_gnu_radio_serialises_is_stepped_over():
    script = """import pmt, numpy as np
values = [True, False, None, "rx_time", 7, 2**40, 0.5, 1j, (1, 0.5), [1, "a"], {"a": 1, "b": {"c": 2.0}}]
values = [pmt.to_pmt(each) for each in values] + [pmt.from_uint64(3), pmt.cons(pmt.PMT_T, pmt.PMT_F)]
values += [pmt.to_pmt(np.arange(3).astype(kind)) for kind in "u1 i1 u2 i2 u4 i4 f4 f8 c8 c16".split()]
print(*(pmt.serialize_str(each).hex() for each in values))"""
    values = subprocess.check_output([SYSTEM_PYTHON, "-c", script], text=True).split()
    message = tag_header(0, [b"\x06" + bytes.fromhex(value) + b"\x01" for value in values]) + CAPTURE[:2].tobytes()
    np.testing.assert_array_equal(parse_message(message, 5, tags=True)[1], CAPTURE[:2])


@pytest.mark.gnuradio
@pytest.mark.parametrize("tags", [True, False])
@pytest.mark.parametrize("socket", ["sub", "pull"])
@pytest.mark.slow
def test_example_flowgraph_is_tracked_and_gets_the_beams_back(socket, tags, processes):
    address, beams = free_address(), free_address()
    options = ["--push"] * (socket == "pull") + ["--no-tags"] * (not tags)
    flowgraph = ROOT / "scripts/gnuradio_flowgraph.py"
    processes.start(
        SYSTEM_PYTHON, flowgraph, "--address", address, "--beams", beams, "--beams-file", "beams.cfile", *options
    ).stdout.readline()
    settings = {"frontend.address": address, "frontend.socket": socket, "publish.address": beams, "publish.tags": tags}
    result = run(ROOT / "scripts/gnuradio.toml", settings | {"tracker.symbols": 24_000}, out="run", record=True)
    np.testing.assert_allclose(result.channel[-1, 0, 0], ray(4, 20), atol=0.1)
    assert any("no tags" in each for each in result.summary["warnings"]) != tags

    elements = np.fromfile("run/recording.sigmf-data", np.complex64).reshape(-1, 5)[-16:, :4]
    last_block = elements @ result.groups["group-1"].beams[-1].conj()
    wait_until(
        lambda: (
            Path("beams.cfile").stat().st_size >= 256
            and np.allclose(np.fromfile("beams.cfile", np.complex64)[-32:], last_block.ravel(), atol=1e-4)
        ),
        10,
    )
