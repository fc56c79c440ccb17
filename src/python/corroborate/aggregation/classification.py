"""The classes for one label on a task, under the name that crowd-kit also has for them."""

from corroborate.aggregation._models import GLAD, KOS, MACE, DawidSkene, OneCoinDawidSkene
from corroborate.aggregation._votes import MMSR, GoldMajorityVote, MajorityVote, Wawa, ZeroBasedSkill

__all__ = [
    "GLAD",
    "KOS",
    "MACE",
    "MMSR",
    "DawidSkene",
    "GoldMajorityVote",
    "MajorityVote",
    "OneCoinDawidSkene",
    "Wawa",
    "ZeroBasedSkill",
]
