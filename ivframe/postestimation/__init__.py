"""What follows from any fit's coefficients."""

from ivframe.postestimation.hypotheses import Combined, Tested, combine, joint_test

__all__ = ["Combined", "Tested", "combine", "joint_test"]
