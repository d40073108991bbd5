"""A neural network of many outputs at once. scikit-learn trains it, and its gradient is worked out here."""

import warnings

import numpy as np

from bayescal.numerics.arrays import Array

# Smooth units, since Hamiltonian chains follow the gradient.
_LAYERS = (128, 128)
# Training takes about this many steps whatever the rows, so that its time is bounded.
_STEPS, _ROWS_A_STEP = 6000, 128
# Adam's step size in equal parts of the training. A constant one would leave the weights jittering.
_RATES = (4e-3, 2e-3, 6e-4, 1e-4)
_PENALTY = 1e-3


class Network:
    """Two layers of tanh units, fitted by least squares. A row is drawn for training as often as its weight says."""

    def __init__(self, inputs: Array, values: Array, weights: Array, seed: int, steps: int = _STEPS) -> None:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.neural_network import MLPRegressor

        shares, rng = weights / weights.sum(), np.random.default_rng(seed)
        self._centre = shares @ inputs
        centred = inputs - self._centre
        scale = np.maximum(np.sqrt(shares @ centred**2), 1e-150)
        variances, axes = np.linalg.eigh((centred.T * shares) @ centred / np.outer(scale, scale))
        self._whitening = axes / np.sqrt(np.maximum(variances, 1e-8)) / scale[:, None]
        # One unit serves all the columns, so that each counts by the size of its errors.
        self._unit = max(float(np.sqrt((shares @ values**2).mean())), 1e-150)
        white, scaled = (centred @ self._whitening).astype(np.float32), (values / self._unit).astype(np.float32)
        network = MLPRegressor(
            hidden_layer_sizes=_LAYERS,
            activation="tanh",
            alpha=_PENALTY,
            batch_size=_ROWS_A_STEP,
            max_iter=1,
            shuffle=False,
        )
        network.set_params(warm_start=True, random_state=int(rng.integers(2**31)))
        for rate in np.repeat(_RATES, parts := -(-steps // _STEPS)):
            rows = rng.choice(len(inputs), steps // (len(_RATES) * parts) * _ROWS_A_STEP, p=shares)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)
                # scikit-learn wants a single output as a vector.
                columns = scaled[rows] if scaled.shape[1] > 1 else scaled[rows, 0]
                network.set_params(learning_rate_init=rate).fit(white[rows], columns)
        self._matrices = [each.astype(float) for each in network.coefs_]
        self._offsets = [each.astype(float) for each in network.intercepts_]

    def __call__(self, inputs: Array) -> Array:
        return self._unit * (self._layers(inputs)[-1] @ self._matrices[-1] + self._offsets[-1])

    def gradient(self, inputs: Array, slopes: Array) -> Array:
        """The gradient, by input, of the sum of the outputs times `slopes`."""
        back = self._unit * slopes @ self._matrices[-1].T
        for layer, matrix in zip(self._layers(inputs)[:0:-1], self._matrices[-2::-1], strict=True):
            back = (back * (1 - layer**2)) @ matrix.T
        return back @ self._whitening.T

    def _layers(self, inputs: Array) -> list[Array]:
        layers = [(inputs - self._centre) @ self._whitening]
        for matrix, offset in zip(self._matrices[:-1], self._offsets[:-1], strict=True):
            layers.append(np.tanh(layers[-1] @ matrix + offset))
        return layers
