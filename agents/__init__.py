"""Stable-Baselines3 policies for the STAR-RIS link, their training and storage, and the shipped agents."""

from agents.policies import ElementwisePolicy, ElementwiseSACPolicy, ElementwiseTD3Policy
from agents.saving import Agent, load, save
from agents.shipped import pretrained
from agents.training import train

__all__ = [
    "Agent",
    "ElementwisePolicy",
    "ElementwiseSACPolicy",
    "ElementwiseTD3Policy",
    "load",
    "pretrained",
    "save",
    "train",
]
