"""The ray-traced channels that come with the package. docs/site.md describes them."""

from pathlib import Path

from starris_env.core import checks

FOLDER = Path(__file__).parent.parent / "data"
_SINGLE_LINK_IDS = (
    "StarRIS-FD-v0",
    "StarRIS-FD-MS-v0",
    "StarRIS-FD-Delayed-v0",
    "StarRIS-FD-Hardware-v0",
    "StarRIS-FD-Compact-v0",
)
_FILES = dict.fromkeys(_SINGLE_LINK_IDS, "site_single_link.npz") | {"StarRIS-FD-MultiUser-v0": "site_multi_user.npz"}
_MISFITS = {
    "StarRIS-FD-Mobile-v0": "it moves its users itself",
    "StarRIS-Downlink-v0": "the site has two downlink and two uplink users",
    "StarRIS-FD-Pilots-v0": "the site's episodes have 10 slots, too few to find the channels in",
    "StarRIS-FD-Blind-v0": "the site's episodes have 10 slots, too few to find the channels in",
    "StarRIS-FD-Tracking-v0": "it moves its users itself",
    "StarRIS-Flight-v0": "its channels follow its path",
    "StarRIS-Own-v0": "its arrays are your own",
}


def example_trace(env_id: str = "StarRIS-FD-v0") -> str:
    """The path of the ray-traced site for this id, for `gym.make(env_id, trace=example_trace(env_id))`."""
    name = checks.known("env", str(env_id).removeprefix("starris_env:"), (*_FILES, *_MISFITS))
    if name in _MISFITS:
        raise ValueError(f"no example trace fits {name}, as {_MISFITS[name]}: use one of {', '.join(_FILES)}")
    return str(FOLDER / _FILES[name])
