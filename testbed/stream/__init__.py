"""The radio node, its client, and the messages between them."""
