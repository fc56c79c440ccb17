"""Classes with the interface of `crowdkit.aggregation`.

Each takes a data frame with the columns `task`, `worker` and `label`. docs/python.md lists what differs.
"""

from corroborate.aggregation import base, utils
from corroborate.aggregation._models import GLAD, KOS, MACE, CVisit, DawidSkene, OneCoinDawidSkene, SVisit
from corroborate.aggregation._votes import MMSR, GoldMajorityVote, MajorityVote, Wawa, ZeroBasedSkill
from corroborate.aggregation.multilabel import BinaryRelevance

__all__ = [
    "GLAD",
    "KOS",
    "MACE",
    "MMSR",
    "BinaryRelevance",
    "CVisit",
    "DawidSkene",
    "GoldMajorityVote",
    "MajorityVote",
    "OneCoinDawidSkene",
    "SVisit",
    "Wawa",
    "ZeroBasedSkill",
    "base",
    "utils",
]

# The classes and modules of crowd-kit for jobs that this package does not do.
_OTHER_JOBS = {
    "comparisons of pairs": ["BradleyTerry", "NoisyBradleyTerry", "pairwise"],
    "texts": ["ROVER", "TextHRRASA", "TextRASA", "TextSummarization", "texts"],
    "embeddings": ["ClosestToAverage", "HRRASA", "RASA", "embeddings"],
    "images": ["SegmentationEM", "SegmentationMajorityVote", "SegmentationRASA", "image_segmentation"],
}


def __getattr__(name: str) -> object:
    for job, names in _OTHER_JOBS.items():
        if name in names:
            raise ImportError(f"{name} aggregates {job}, which corroborate does not do; import it from crowdkit")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
