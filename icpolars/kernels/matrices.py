"""The arrays of more than one dimension that kernels take. The number is the array's `ndim`."""

from __future__ import annotations

from typing import Annotated

from icpolars.kernels.types import Bools, Floats, Ints, Longs, Words

Floats2D = Annotated[Floats, 2]
Floats3D = Annotated[Floats, 3]
Floats4D = Annotated[Floats, 4]
Ints2D = Annotated[Ints, 2]
Ints3D = Annotated[Ints, 3]
Longs2D = Annotated[Longs, 2]
Longs3D = Annotated[Longs, 3]
Bools2D = Annotated[Bools, 2]
Words2D = Annotated[Words, 2]
