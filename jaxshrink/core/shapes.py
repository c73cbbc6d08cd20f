"""Array types that carry their shapes. The tests enforce them in `core` and `tuning`.

L counts rows, padding included, N sensors, r = min(L, N) eigenvalues, and G points of a grid.
"""

from jax import Array
from jaxtyping import Bool, Float, Inexact

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]

Rows = Inexact[Array, "L N"]
Vector = Inexact[Array, "N"]
Matrix = Inexact[Array, "N N"]
Basis = Inexact[Array, "L r"]
PerRow = Float[Array, "L"]
Values = Float[Array, "r"]
Grid = Float[Array, "G"]
