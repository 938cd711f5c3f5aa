"""Trace the hops of a STAR-RIS in a Munich facade with Sionna RT, and write them as traces.

    pip install "sionna-rt>=2.2"
    python examples/ray_trace_a_site.py --out site --episodes 60 --slots 10

The access point and two downlink users are on the square in front of the wall, and two uplink users are indoors
behind it. Sionna has no such surface, so each hop is traced alone, with the surface as a planar array.
docs/site.md lists the assumptions. Only NumPy and Sionna RT are needed.
"""

import argparse
import math
from pathlib import Path

import drjit as dr
import numpy as np
import sionna.rt as rt

# isort: split
import mitsuba as mi  # after Sionna, which picks Mitsuba's variant

CARRIER_HZ = 2.4e9
WAVELENGTH_M = 299_792_458 / CARRIER_HZ
POWERS_DBM = {"ap_power_dbm": 26.0, "user_power_dbm": 23.0, "noise_dbm": -95.0}
SELF_INTERFERENCE_DB = -110.0
ROWS, COLUMNS, ANTENNAS = 8, 8, 4
SLOT_S, SPEED_MPS = 0.01, 1.4

WALLS, WALL_M = "element_234-itu_marble", 0.3  # the surface's building, which is rebuilt in concrete this thick
FACADE = np.array(
    [[8.515, 147.429], [41.29, 132.067]]
)  # its ends; the square lies to the right on the way from first to second
SURFACE_HEIGHT_M, AP_HEIGHT_M, USER_HEIGHT_M = 3.0, 6.0, 1.5
AP_DISTANCE_M, AP_AZIMUTH_DEG = 50.0, 30.0
USER_RANGE_M, USER_AZIMUTH_DEG = (5.0, 15.0), 60.0
STANDOFF_M = 0.02  # Sionna's walls are sheets, and each face of the surface must lie on its own side
MAX_WALK_M = 0.3  # beyond it, the paths of an episode's first slot no longer describe its last

NORMAL_RAD = math.atan2(FACADE[0, 0] - FACADE[1, 0], FACADE[1, 1] - FACADE[0, 1])
SOLVER = {"max_depth": 5, "samples_per_src": 200_000, "refraction": True, "synthetic_array": True}
EPISODES_A_CALL = 10


def heading(azimuth_rad: float | np.ndarray) -> np.ndarray:
    """`(..., 3)` level unit vectors at these angles from the surface's normal."""
    angle = NORMAL_RAD + np.asarray(azimuth_rad)
    return np.stack([np.cos(angle), np.sin(angle), np.zeros_like(angle)], axis=-1)


def place(distance_m: float | np.ndarray, azimuth_rad: float | np.ndarray, height_m: float) -> np.ndarray:
    """`(..., 3)` points of the scene, given from the foot of the surface."""
    return np.append(FACADE.mean(axis=0), height_m) + np.asarray(distance_m)[..., None] * heading(azimuth_rad)


def surface_face(side: int) -> rt.AntennaArray:
    """The elements as seen from side 0 (reflection) or 1, in the same order: row by row from the bottom.

    An element has the gain of its area, (λ/2)²: π cos(angle off the normal) on this side, and none on the other.
    """

    def pattern(theta: mi.Float, phi: mi.Float) -> mi.Complex2f:
        cosine = (1 - 2 * side) * dr.sin(theta) * dr.cos(phi)
        return mi.Complex2f(dr.sqrt(dr.pi * dr.maximum(cosine, 0)), 0)

    row, column = np.divmod(np.arange(ROWS * COLUMNS), COLUMNS)
    wavelengths = np.stack([0 * row, column - (COLUMNS - 1) / 2, row - (ROWS - 1) / 2]) / 2
    element = rt.PolarizedAntennaPattern(v_pattern=pattern, polarization="V")
    return rt.AntennaArray(element, mi.Point3f(wavelengths))


def single_antenna() -> rt.AntennaArray:
    return rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")


def gains(scene: rt.Scene, senders: list[dict], receivers: list[dict], slots: int) -> np.ndarray:
    """`(slots, receivers, their antennas, senders, their antennas)` amplitude gains at the carrier.

    Each path is a·exp(-j2πfτ) with its whole delay τ, and turns from slot to slot by its Doppler shift. Sionna's
    default subtracts each link's first delay, which would lose the phase between a direct path and the surface's.
    """
    devices = [rt.Transmitter(f"tx{i}", **each) for i, each in enumerate(senders)]
    devices += [rt.Receiver(f"rx{i}", **each) for i, each in enumerate(receivers)]
    for device in devices:
        scene.add(device)
    paths = rt.PathSolver(deterministic=True)(scene, **SOLVER)
    each_path, _ = paths.cir(
        sampling_frequency=1 / SLOT_S, num_time_steps=slots, normalize_delays=False, out_type="numpy"
    )
    for device in devices:
        scene.remove(device.name)
    return np.moveaxis(each_path.sum(axis=-2), -1, 0)


def standing(position: np.ndarray, facing_rad: float = 0.0) -> dict:
    return {"position": position.tolist(), "orientation": [NORMAL_RAD + facing_rad, 0.0, 0.0]}


def walking(positions: np.ndarray, velocities: np.ndarray) -> list[dict]:
    pairs = zip(positions.reshape(-1, 3).tolist(), velocities.reshape(-1, 3).tolist(), strict=True)
    return [{"position": position, "velocity": velocity} for position, velocity in pairs]


def check_free_space() -> None:
    """Hold both faces against Friis' law and the plane wave's phases, for a user who walks on each side."""
    scene = rt.load_scene()
    scene.frequency, scene.rx_array = CARRIER_HZ, single_antenna()
    centre, users = place(0, 0, SURFACE_HEIGHT_M), place(12, np.array([0.5, 2.4]), USER_HEIGHT_M)
    velocities, slots = SPEED_MPS * heading(np.array([1.0, -2.0])), 5
    row, column = np.divmod(np.arange(ROWS * COLUMNS)[:, None], COLUMNS)
    offsets = (column - (COLUMNS - 1) / 2) * heading(math.pi / 2) + (row - (ROWS - 1) / 2) * np.array([0, 0, 1])
    for side in (0, 1):
        scene.tx_array = surface_face(side)
        traced = gains(scene, [standing(centre)], walking(users, velocities), slots)[:, :, 0, 0]
        away = users[side] - centre + SLOT_S * np.arange(slots)[:, None] * velocities[side]
        distance = np.linalg.norm(away, axis=-1, keepdims=True)
        direction = away[0] / distance[0]  # held for the episode, as in the trace
        friis = np.sqrt(np.pi * abs(direction @ heading(0))) * WAVELENGTH_M / (4 * np.pi * distance)
        expected = friis * np.exp(-2j * np.pi * (distance / WAVELENGTH_M - offsets @ direction / 2))
        error = np.abs(traced[:, side] / expected - 1).max()
        if not error < 0.01 or traced[:, 1 - side].any():
            raise RuntimeError(f"side {side} is {error:.1%} off free space, or radiates backwards: use Sionna RT 2.2")
        print(f"side {side}: within {error:.2%} of free space, and silent behind")


def load_site() -> rt.Scene:
    scene = rt.load_scene(rt.scene.munich, merge_shapes_exclude_regex=WALLS)
    scene.frequency = CARRIER_HZ
    scene.get(WALLS).radio_material = rt.ITURadioMaterial("outer-wall", "concrete", thickness=WALL_M)
    return scene


def drop_users(rng: np.random.Generator, episodes: int) -> tuple[np.ndarray, np.ndarray]:
    """`(episodes, 4, 3)` positions and velocities: two users outdoors, then two indoors."""
    distance, azimuth, course = np.moveaxis(rng.random((episodes, 4, 3)), -1, 0)
    azimuth = math.radians(USER_AZIMUTH_DEG) * (2 * azimuth - 1) + np.pi * np.array([0, 0, 1, 1])
    positions = place(np.interp(distance, (0, 1), USER_RANGE_M), azimuth, USER_HEIGHT_M)
    return positions, SPEED_MPS * heading(2 * np.pi * course)


def trace_hops(scene: rt.Scene, positions: np.ndarray, velocities: np.ndarray, slots: int) -> dict[str, np.ndarray]:
    """Every hop but the self-interference. By reciprocity a hop is its reverse transposed, with no conjugate."""
    azimuth = math.radians(AP_AZIMUTH_DEG)
    ap = standing(place(AP_DISTANCE_M, azimuth, AP_HEIGHT_M), azimuth + math.pi)
    ap_array = rt.PlanarArray(num_rows=2, num_cols=ANTENNAS, vertical_spacing=2.0, pattern="tr38901", polarization="V")
    sends, receives = slice(0, None, 2), slice(1, None, 2)  # Sionna counts down each column: the upper row sends
    front, back = (standing(place(offset, 0, SURFACE_HEIGHT_M)) for offset in (STANDOFF_M, -STANDOFF_M))

    def to_users(sender: dict, array: rt.AntennaArray, users: slice) -> np.ndarray:
        """`(episodes, slots, users, the sender's antennas)`."""
        scene.tx_array, scene.rx_array = array, single_antenna()
        parts = []
        for first in range(0, len(positions), EPISODES_A_CALL):
            chosen = slice(first, first + EPISODES_A_CALL), users
            traced = gains(scene, [sender], walking(positions[chosen], velocities[chosen]), slots)
            parts.append(traced.reshape(slots, *positions[chosen].shape[:2], -1).swapaxes(0, 1))
        return np.concatenate(parts)

    scene.tx_array, scene.rx_array = ap_array, surface_face(0)
    backhaul = gains(scene, [ap], [front], 1)[0, 0, :, 0]
    direct = to_users(ap, ap_array, slice(0, 4))
    scene.tx_array = scene.rx_array = single_antenna()
    between = [
        gains(scene, walking(where[2:], moving[2:]), walking(where[:2], moving[:2]), slots)[:, :, 0, :, 0]
        for where, moving in zip(positions, velocities, strict=True)
    ]
    return {
        "ap_to_surface": backhaul[:, sends],
        "surface_to_ap": backhaul[:, receives],
        "surface_to_users": to_users(front, surface_face(0), slice(0, 2)),
        "users_to_surface": to_users(back, surface_face(1), slice(2, 4)),
        "ap_to_users": direct[:, :, :2, sends],
        "users_to_ap": direct[:, :, 2:, receives],
        "user_to_user": np.stack(between),
    }


def draw_self_interference(rng: np.random.Generator, episodes: int) -> np.ndarray:
    """What is left after cancellation cannot be traced: it is Rayleigh, and static within an episode."""
    unit = rng.normal(size=(episodes, 1, ANTENNAS, ANTENNAS, 2)) @ [1, 1j] / math.sqrt(2)
    return 10 ** (SELF_INTERFERENCE_DB / 20) * unit


def single_link(hops: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The first antenna and the first user of each direction, without the two paths that the paper's link lacks."""
    return {
        **{name: hops[name][:, :1] for name in ("ap_to_surface", "surface_to_ap")},
        **{name: hops[name][:, :, :1] for name in ("surface_to_users", "users_to_surface")},
        **{name: hops[name][:, :, :1, :1] for name in ("ap_to_users", "ap_to_ap")},
    }


def save(path: Path, hops: dict[str, np.ndarray]) -> None:
    elements, antennas = hops["ap_to_surface"].shape
    np.savez_compressed(
        path,
        **{name: hop.astype(np.complex64) for name, hop in hops.items()},
        **POWERS_DBM,
        downlink_sides=[0] * hops["surface_to_users"].shape[2],
        uplink_sides=[1] * hops["users_to_surface"].shape[2],
        num_elements=elements,
        num_antennas=antennas,
        format_version=2,
    )
    print(f"wrote {path}, {path.stat().st_size / 1e6:.2f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("site"), help="folder for the two traces")
    parser.add_argument("--episodes", type=int, default=60, help="drops of the users")
    parser.add_argument("--slots", type=int, default=10, help="slots of 10 ms in each episode")
    parser.add_argument("--seed", type=int, default=0, help="of the drops and the self-interference")
    parser.add_argument("--threads", type=int, help="by default one for each core")
    args = parser.parse_args()
    most_slots = 1 + int(MAX_WALK_M / (SPEED_MPS * SLOT_S))
    if args.episodes < 1 or not 1 <= args.slots <= most_slots:
        parser.error(f"expected at least 1 episode of 1 to {most_slots} slots: an episode's paths are traced once")
    if args.threads:
        dr.set_thread_count(args.threads)
    args.out.mkdir(parents=True, exist_ok=True)

    check_free_space()
    drops, residual = np.random.default_rng(args.seed).spawn(2)
    hops = trace_hops(load_site(), *drop_users(drops, args.episodes), args.slots)
    hops["ap_to_ap"] = draw_self_interference(residual, args.episodes)
    for name, hop in hops.items():
        print(f"{name:>16}: mean gain {10 * np.log10(np.mean(np.abs(hop) ** 2)):.1f} dB")
    save(args.out / "site_multi_user.npz", hops)
    save(args.out / "site_single_link.npz", single_link(hops))


if __name__ == "__main__":
    main()
