"""What a set of beams sees."""

from dataclasses import dataclass

from drivers.support.numerics import ComplexArray


@dataclass(frozen=True, eq=False)
class Projection:
    """Beams as the filter sees them: `combiner @ chains` is `gain @ coefficients` plus white noise of power 1."""

    combiner: ComplexArray | None  # (outputs, chains); None if the chains are white already
    gain: ComplexArray  # (outputs, rank)

    def whiten(self, samples: ComplexArray) -> ComplexArray:
        return samples if self.combiner is None else samples @ self.combiner.T
