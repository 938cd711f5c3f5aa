"""A residual network of gated layers, with its gradient. The gates let it multiply inputs, as the cascades do links."""

import numpy as np

Weights = list[np.ndarray]  # float32: the input layer, two matrices for each block, the output layer


def initial_weights(inputs: int, outputs: int, width: int, blocks: int, rng: np.random.Generator) -> Weights:
    """A network whose outputs are all zero. It has no biases: give it a constant input."""
    shapes = [(inputs, width), *[(width, 2 * width), (width, width)] * blocks]
    hidden = [0.7 * rng.standard_normal(shape) / np.sqrt(shape[0]) for shape in shapes]
    return [matrix.astype(np.float32) for matrix in (*hidden, np.zeros((width, outputs)))]


def forward(weights: Weights, inputs: np.ndarray, tape: list[np.ndarray] | None = None) -> np.ndarray:
    """The outputs for inputs `(rows, inputs)`. `tape` collects what `backward` needs."""
    state, width = inputs @ weights[0], weights[0].shape[1]
    for spread, gather in zip(weights[1:-1:2], weights[2:-1:2], strict=True):
        value, gate = state @ spread[:, :width], np.tanh(state @ spread[:, width:])
        gated = value * gate
        if tape is not None:
            tape += state, value, gate, gated
        state = state + gated @ gather
    if tape is not None:
        tape.append(state)
    return state @ weights[-1]


def backward(weights: Weights, inputs: np.ndarray, tape: list[np.ndarray], by_output: np.ndarray) -> Weights:
    """The gradient in the weights of a loss whose gradient in the outputs is `by_output`. Empties the tape."""
    gradients, width = [tape.pop().T @ by_output], weights[0].shape[1]
    by_state = by_output @ weights[-1].T
    for spread, gather in zip(weights[-3:0:-2], weights[-2:0:-2], strict=True):
        gated, gate, value, state = (tape.pop() for _ in range(4))
        by_gated = by_state @ gather.T
        by_value, by_gate = by_gated * gate, by_gated * (value - gated * gate)
        gradients += gated.T @ by_state, np.hstack([state.T @ by_value, state.T @ by_gate])
        by_state += by_value @ spread[:, :width].T
        by_state += by_gate @ spread[:, width:].T
    return [inputs.T @ by_state, *gradients[::-1]]
