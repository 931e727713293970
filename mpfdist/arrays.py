"""The type of every array. Shapes are given in the docstrings."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
