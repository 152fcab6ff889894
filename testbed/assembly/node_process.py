"""The node that `testbed run` starts for itself."""

from testbed.assembly.frontends import open_local
from testbed.experiment.schema import Experiment
from testbed.stream import child
from testbed.stream.node import Node


def main() -> None:
    if greeting := child.greeting():
        secret, _, document = greeting.partition(" ")
        experiment = Experiment.model_validate_json(document)
        node = Node(lambda: open_local(experiment), only_session=secret)
        node.serve(child.announce(node.address))


if __name__ == "__main__":
    main()
