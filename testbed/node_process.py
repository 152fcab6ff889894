"""The node that `testbed run` starts for itself."""

from testbed.assembly.frontends import open_local
from testbed.experiment.schema import Experiment
from testbed.stream import child
from testbed.stream.node import Node

if __name__ == "__main__":
    experiment = Experiment.model_validate_json(child.greeting())
    node = Node(lambda: open_local(experiment))
    node.serve(child.announce(node.address))
