"""Numerics that know no optimizer."""

from torch_bilevel.optim.solvers._krylov import conjugate_gradients as conjugate_gradients
from torch_bilevel.optim.solvers._krylov import dot as dot
from torch_bilevel.optim.solvers._krylov import extreme_eigenvalues as extreme_eigenvalues
from torch_bilevel.optim.solvers._krylov import probe as probe
from torch_bilevel.optim.solvers._krylov import spectral_norm as spectral_norm
from torch_bilevel.optim.solvers._quadratic_programs import RIDGE as RIDGE
from torch_bilevel.optim.solvers._quadratic_programs import Array as Array
from torch_bilevel.optim.solvers._quadratic_programs import made_definite as made_definite
from torch_bilevel.optim.solvers._quadratic_programs import step_in_ball as step_in_ball
from torch_bilevel.optim.solvers._quadratic_programs import step_in_box as step_in_box
