"""Compiled simulators. Each trajectory has its own seed, so results do not depend on threads or set
sizes.
"""

import numba
import numpy as np

TIME_STEP = 0.001
FORCE_LIMIT = 100.0
SOFTENING = 0.1
STEPS_PER_FRAME = 100


@numba.njit(cache=True)
def _coulomb_kick(positions: np.ndarray, velocities: np.ndarray, charges: np.ndarray) -> None:
    for i in range(len(charges)):
        fx = fy = fz = 0.0
        for j in range(len(charges)):
            if i != j:
                dx = positions[i, 0] - positions[j, 0]
                dy = positions[i, 1] - positions[j, 1]
                dz = positions[i, 2] - positions[j, 2]
                square = dx * dx + dy * dy + dz * dz
                strength = charges[i] * charges[j] / (square * np.sqrt(square))
                fx = fx + strength * dx
                fy = fy + strength * dy
                fz = fz + strength * dz
        for axis, force in enumerate((fx, fy, fz)):
            velocities[i, axis] += TIME_STEP * min(max(force, -FORCE_LIMIT), FORCE_LIMIT)


@numba.njit(cache=True, nogil=True)
def advance_charged(
    positions: np.ndarray, velocities: np.ndarray, charges: np.ndarray, steps: int
) -> None:
    """Kick, then drift, `steps` times and in place. Arrays are `[particles, 3]`."""
    for _ in range(steps):
        _coulomb_kick(positions, velocities, charges)
        for i in range(len(charges)):
            for axis in range(3):
                positions[i, axis] += TIME_STEP * velocities[i, axis]


@numba.njit(cache=True, fastmath=True, error_model="numpy")
def _gravity(positions: np.ndarray, forces: np.ndarray) -> None:
    """On `[3, particles]`, so that the inner loop vectorises.

    Softening makes the self term zero.
    """
    x = positions[0]
    y = positions[1]
    z = positions[2]
    for i in range(len(x)):
        fx = fy = fz = 0.0
        for j in range(len(x)):
            dx = x[j] - x[i]
            dy = y[j] - y[i]
            dz = z[j] - z[i]
            square = dx * dx + dy * dy + dz * dz + SOFTENING**2
            strength = 1.0 / (square * np.sqrt(square))
            fx = fx + strength * dx
            fy = fy + strength * dy
            fz = fz + strength * dz
        forces[0, i] = fx
        forces[1, i] = fy
        forces[2, i] = fz


@numba.njit(cache=True, nogil=True)
def advance_gravity(positions: np.ndarray, velocities: np.ndarray, steps: int) -> np.ndarray:
    """Kick-drift-kick on `[particles, 3]`, in place. Returns the final forces."""
    x = positions.T.copy()
    v = velocities.T.copy()
    forces = np.empty_like(x)
    _gravity(x, forces)
    for _ in range(steps):
        v += 0.5 * TIME_STEP * forces
        x += TIME_STEP * v
        _gravity(x, forces)
        v += 0.5 * TIME_STEP * forces
    positions[:] = x.T
    velocities[:] = v.T
    return forces.T.copy()


def _random_directions(rng: np.random.Generator, particles: int) -> np.ndarray:
    vectors = rng.normal(size=(particles, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def charged_sample(rng: np.random.Generator, particles: int) -> dict[str, np.ndarray]:
    """Frame 30 and the positions of frame 40; frame 0 is saved after 100 steps."""
    charges = rng.choice([-1.0, 1.0], particles)
    positions = rng.normal(size=(particles, 3))
    velocities = 0.5 * _random_directions(rng, particles)
    advance_charged(positions, velocities, charges, 31 * STEPS_PER_FRAME)
    sample = {"pos": positions.copy(), "vel": velocities.copy(), "charge": charges}
    advance_charged(positions, velocities, charges, 10 * STEPS_PER_FRAME)
    return {**sample, "pos_target": positions}


def gravity_sample(rng: np.random.Generator, particles: int) -> dict[str, np.ndarray]:
    """The state at t = 3, and the positions and forces at t = 4. Speeds start at 1, as in the
    paper.
    """
    positions = rng.normal(size=(particles, 3))
    velocities = _random_directions(rng, particles)
    advance_gravity(positions, velocities, 3000)
    sample = {"pos": positions.copy(), "vel": velocities.copy(), "charge": np.ones(particles)}
    forces = advance_gravity(positions, velocities, 1000)
    return {**sample, "pos_target": positions, "force_target": forces}
