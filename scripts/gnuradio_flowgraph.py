"""An example flowgraph for the `gnuradio` driver. Run it with the Python that has GNU Radio, not the project's.

It sends five channels to the testbed: four elements that see a source at 20 degrees, and that source's own signal.
For a real radio, put its outputs in the place of `channels`. It also reads the beams that [publish] sends back.

    /usr/bin/python3 scripts/gnuradio_flowgraph.py &
    testbed run scripts/gnuradio.toml
"""

import argparse
import cmath
import math

from gnuradio import analog, blocks, gr, zeromq

ITEM = gr.sizeof_gr_complex


def simulated_channels(graph: gr.top_block, rate_hz: float) -> list[gr.basic_block]:
    signal = blocks.throttle(ITEM, rate_hz)
    graph.connect(analog.noise_source_c(analog.GR_GAUSSIAN, 1, 1), signal)
    channels = []
    for element in range(4):
        turn = blocks.multiply_const_cc(cmath.exp(1j * math.pi * element * math.sin(math.radians(20))))
        channels.append(blocks.add_cc())
        graph.connect(signal, turn, (channels[-1], 0))
        graph.connect(analog.noise_source_c(analog.GR_GAUSSIAN, 0.1, 2 + element), (channels[-1], 1))
    return [*channels, signal]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--address", default="tcp://127.0.0.1:5556")
    parser.add_argument("--push", action="store_true", help="a PUSH sink, not a PUB sink")
    parser.add_argument("--no-tags", action="store_true")
    parser.add_argument("--beams", default="tcp://127.0.0.1:5560", help="the experiment's publish.address")
    parser.add_argument("--beams-file", help="keep the two beams in this file")
    options = parser.parse_args()

    graph = gr.top_block()
    channels = simulated_channels(graph, 20_000)
    vector = blocks.streams_to_vector(ITEM, len(channels))
    for index, channel in enumerate(channels):
        graph.connect(channel, (vector, index))
    tagger = blocks.stream_to_tagged_stream(ITEM, len(channels), 1000, "block")  # a USRP's stream has tags too
    sink = zeromq.push_sink if options.push else zeromq.pub_sink
    graph.connect(vector, tagger, sink(ITEM, len(channels), options.address, 100, not options.no_tags))
    if options.beams_file:
        beams = blocks.file_sink(2 * ITEM, options.beams_file)
        beams.set_unbuffered(True)
        graph.connect(zeromq.sub_source(ITEM, 2, options.beams, 100, not options.no_tags), beams)
    graph.start()
    print("Running. Ctrl-C stops it.", flush=True)
    graph.wait()


if __name__ == "__main__":
    main()
