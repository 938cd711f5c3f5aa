import copy
import sys

import numpy as np
import pygame
import pytest
from gymnasium.wrappers import RecordVideo
from matplotlib import pyplot
from support import make, rollout

BLUE, ORANGE = (0, 114, 178), (230, 159, 0)


def area(frame, colour):
    return (frame == colour).all(axis=-1).sum()


def test_the_picture_shows_the_split():
    env, areas = make(render_mode="rgb_array"), []
    env.reset(seed=0)
    for element in ([1, 0, 0, 0], [0, 0, 1, 0]):
        env.step(np.tile(element, 64))
        frame = env.render()
        areas.append((area(frame, BLUE), area(frame, ORANGE)))
    assert frame.dtype == np.uint8 and areas[0][0] > 5 * areas[0][1] and areas[1][1] > 5 * areas[1][0]
    np.testing.assert_array_equal(copy.deepcopy(env).render(), frame)


def test_the_window_shows_the_same_picture():
    shown, drawn = make(render_mode="human"), make(render_mode="rgb_array")
    rollout(shown, 0, 2), rollout(drawn, 0, 2)
    np.testing.assert_array_equal(pygame.surfarray.array3d(pygame.display.get_surface()).swapaxes(0, 1), drawn.render())
    shown.close()
    assert not pygame.display.get_init()


@pytest.mark.filterwarnings("ignore:.*non-interactive")
def test_without_pygame_the_window_is_matplotlibs(monkeypatch):
    monkeypatch.setitem(sys.modules, "pygame", None)
    pyplot.switch_backend("agg")
    shown, drawn = make(render_mode="human"), make(render_mode="rgb_array")
    rollout(shown, 0, 1), rollout(drawn, 0, 1)
    np.testing.assert_array_equal(pyplot.figure("starris").images[0].get_array(), drawn.render())
    shown.close()
    assert not pyplot.get_fignums()


@pytest.mark.filterwarnings("ignore")
def test_record_video(tmp_path):
    from moviepy import VideoFileClip

    env = RecordVideo(make(render_mode="rgb_array", max_episode_steps=3), str(tmp_path / "videos"))
    rollout(env, 0, 3)
    env.close()
    with VideoFileClip(next(tmp_path.rglob("*.mp4"))) as clip:
        assert clip.n_frames == 4
