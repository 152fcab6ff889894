"""The phase, the timing and the gain that each sounding has of its own, where the two ends share no clock."""

import numpy as np

from drivers.support.numerics import ComplexArray, whiteners
from drivers.waveform.subcarriers import Subcarriers

_MEMORY = 20  # soundings; a slower change of gain is the channel's


class OwnOffsets:
    def __init__(self, subcarriers: Subcarriers, users: int) -> None:
        self._subcarriers, self._count = subcarriers, 0
        self._means = np.zeros((users, 3))  # of the level's logarithm, of its squared change, and of the shape's error
        self._noise = self._noise_spread = 0.0  # the mean of its level's logarithm, and the variance

    def factors(
        self, heard: ComplexArray, expected: ComplexArray, noise: ComplexArray, predicted: ComplexArray
    ) -> ComplexArray:
        """Return what turns each user's prediction onto a sounding, (users, subcarriers, 1).

        `predicted` is at the elements, and all the rest is through orthonormal beams.
        """
        covariance, chains = noise.T @ noise.conj() / len(noise), noise.shape[1]
        level = float(np.linalg.eigvalsh(covariance)[-min(chains, len(noise))]) + 1e-9 * float(np.mean(abs(heard) ** 2))
        loading = min(chains / len(noise), 1) * np.median(covariance.diagonal().real) + level / 100
        white = whiteners(covariance + loading * np.eye(chains))
        self._count += bool(predicted.any())
        rate = 1 / np.clip(self._count, 1, _MEMORY)
        # A receiver's gain moves the noise too. That tells it from a beam that misses the user.
        self._noise += rate * (np.log(level) / 2 - self._noise)
        by_noise, noise_error = np.log(level) / 2 - self._noise, 1 / len(noise)
        self._noise_spread += rate * (by_noise**2 - self._noise_spread)
        noise_varies = max(self._noise_spread - noise_error, 0)
        floor = np.sum(abs(noise @ white.T) ** 2) / len(noise) * heard.shape[1]
        factors = np.empty((*heard.shape[:2], 1), complex)
        for user, (own, ours, means) in enumerate(zip(white @ heard.mT, white @ expected.mT, self._means, strict=True)):
            factors[user, :, 0] = turns = self._subcarriers.alignment(own, ours)
            if known := np.sum(abs(ours) ** 2):
                # The level is that of the prediction's shape, fitted to the sounding, so no tracker's scale feeds back.
                match = abs(np.vdot(ours * turns, own)) + 1e-150
                shown = np.log(match / known * np.linalg.norm(predicted[user]))
                means[0] += rate * (shown - means[0])
                # A change counts as far as it exceeds the shape's error, which is what the prediction leaves.
                misfit = max(np.sum(abs(own) ** 2) - floor - match**2 / known, 0) + floor / own.size
                change, error = shown - means[0], min(misfit * known / match**2, 10)
                means[1:] += rate * (np.array([change**2, error]) - means[1:])
                varies = max(means[1] - means[2], change**2 / 4 - means[2], 0) * (chains == predicted.shape[2])
                weights = np.array([1 / (means[2] + 1e-12), (noise_varies > 0) / noise_error])
                prior = 1 / (max(varies, noise_varies) + 1e-30)
                factors[user] *= np.exp(weights @ [change, by_noise] / (weights.sum() + prior))
        return factors
