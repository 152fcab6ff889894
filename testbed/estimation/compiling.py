"""When the paper's tracker uses compiled code. It is only an optimisation."""

COMPILED_DESIGNS = ("adaptive", "sequential")  # that are chosen in compiled code too, if the weights have no limits
_FEWEST_BLOCKS = 3000  # which repay the loading of Numba
_LONGEST_BLOCK, _MOST_OBSERVATIONS = 31, 80  # beyond either, kalman.py's long dwells and pieces are cheaper


def suits(fading_order: int, symbols: int, block: int, chains: int) -> bool:
    """Return whether the compiled filter can take a frame of so many symbols."""
    short = block <= _LONGEST_BLOCK and 0 < block * chains <= _MOST_OBSERVATIONS
    return fading_order == 1 and short and not symbols % block


def repays(fading_order: int, symbols: float, block: int, *, weights_repeat: bool, payload: bool) -> bool:
    """Return whether a whole run should load it. Repeating weights have a faster way, and a payload has pauses."""
    plain = not (weights_repeat or payload)
    return plain and symbols >= _FEWEST_BLOCKS * block and suits(fading_order, block, block, 1)
