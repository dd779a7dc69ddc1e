"""The priors by name. Each declares its split, its symbol and how it scales.

A prior is ``R(x) = Σ Φ(|Lx|)``. A data step needs only the eigenvalues of LᵀL, so a method offers
every prior whose L is diagonal in its basis, without knowing more about it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.operators.differences import Stencil
from napari_sparse.operators.fourier import Basis
from napari_sparse.operators.wavelets import Wavelets
from napari_sparse.priors.potentials import Potential, Student
from napari_sparse.priors.schatten import schatten_prox
from napari_sparse.priors.splits import ProxSplit, Split
from napari_sparse.priors.stencil import StencilSplit
from napari_sparse.priors.wavelet import WaveletSplit

PRIORS: dict[str, type["Prior"]] = {}
"""Every subclass of `Prior` that has a name."""


@dataclass(frozen=True)
class Prior(ABC):
    """A prior on one grid, with its parameters in the solver's units.

    Parameters
    ----------
    spacing
        The relative step along each axis. An axis of infinite spacing is not differentiated.
    periodic
        Whether the image repeats beyond its edges, or is mirrored there.
    """

    name: ClassVar[str]
    degree: ClassVar[float] = 1
    """R(s·x) = s^degree·R(x), when parameters in the image's units are scaled along with x."""

    spacing: tuple[float, ...]
    periodic: bool = field(kw_only=True)

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            PRIORS[cls.name] = cls

    @abstractmethod
    def symbol(self, basis: Basis) -> Array:
        """Return the eigenvalues of LᵀL in `basis`."""

    @abstractmethod
    def split(self) -> Split | None:
        """Return a new split for ADMM, or None if R is ‖Lx‖², which the data step solves alone."""

    def normal(self, x: Array, basis: Basis) -> Array:
        """Return LᵀLx."""
        return basis.filter(x, self.symbol(basis))

    def convex_start(self) -> "tuple[Prior, float] | None":
        """For a non-convex R: a convex prior to start from, and its weight for a τ of 1."""
        return None


def make_prior(name: str, spacing: Any, *, periodic: bool, **parameters: Any) -> Prior:
    """Return the prior of this name, with those of the `parameters` that it takes."""
    kind = PRIORS[name]
    own = {key: value for key, value in parameters.items() if key in kind.__dataclass_fields__}
    return kind(tuple(spacing), periodic=periodic, **own)


class StencilPrior(Prior):
    """A prior whose L is a stencil: by default the gradient, with Φ(m) = m."""

    @cached_property
    def stencil(self) -> Stencil:
        """The operator L."""
        return Stencil.gradient(self.spacing, periodic=self.periodic)

    def symbol(self, basis: Basis) -> Array:
        """Return the stencil's eigenvalues."""
        return self.stencil.symbol(basis)

    def split(self) -> Split | None:
        """Return the fused split."""
        return StencilSplit(self.stencil)

    def normal(self, x: Array, basis: Basis) -> Array:
        """Apply the stencil and its adjoint, which is cheaper than two transforms."""
        return self.stencil.adjoint(self.stencil.forward(x))


class Tv(StencilPrior):
    """``Σ |∇x|``: total variation."""

    name = "tv"


class Tikhonov(StencilPrior):
    """``Σ |∇x|²``."""

    name = "tikhonov"
    degree = 2

    def split(self) -> None:
        """Return None: the prior is quadratic."""


class Hessian(StencilPrior):
    """``Σ |∇²x|``, the Frobenius norm of the Hessian."""

    name = "hessian"

    @cached_property
    def stencil(self) -> Stencil:
        """The second differences."""
        return Stencil.hessian(self.spacing, periodic=self.periodic)


class Sparse(StencilPrior):
    """``Σ |x|``."""

    name = "sparse"

    @cached_property
    def stencil(self) -> Stencil:
        """The identity."""
        return Stencil.identity(len(self.spacing))


class Nuclear(StencilPrior):
    """The nuclear norm of the Jacobian of several channels, which favours edges in common."""

    name = "nuclear"

    def split(self) -> Split:
        """Return the split that shrinks singular values."""
        return ProxSplit(self.stencil.forward, self.stencil.adjoint, schatten_prox)


@dataclass(frozen=True)
class StudentT(StencilPrior):
    """``Σ log(1 + |∇x|²/ε²)``, whose steepest slope is 1/ε."""

    name = "student"
    degree = 0

    epsilon: float

    def split(self) -> Split:
        """Return the split that shrinks through a look-up table."""
        return StencilSplit(self.stencil, Student(self.epsilon))

    def convex_start(self) -> tuple[Prior, float]:
        """Return TV of the same steepest slope."""
        return Tv(self.spacing, periodic=self.periodic), 1 / self.epsilon


@dataclass(frozen=True)
class OwnPotential(StudentT):
    """``Σ Φ(|∇x|)`` for a user's Φ, whose steepest slope is 1/ε."""

    name = "potential"

    potential: Potential

    def split(self) -> Split:
        """Return the split that shrinks through a look-up table."""
        return StencilSplit(self.stencil, self.potential)


@dataclass(frozen=True)
class Laplacian(Prior):
    """``‖(−Δ)^(γ/2) x‖²``, for the order γ."""

    name = "laplacian"
    degree = 2

    order: float = 2

    def symbol(self, basis: Basis) -> Array:
        """Return the eigenvalues of (−Δ)^γ."""
        gradient = Stencil.gradient(self.spacing, periodic=self.periodic)
        return gradient.symbol(basis) ** float(self.order)

    def split(self) -> None:
        """Return None: the prior is quadratic."""


@dataclass(frozen=True)
class Wavelet(Prior):
    """The magnitudes of an undecimated wavelet transform. Its symbol needs a periodic basis."""

    name = "wavelet"
    LEVELS: ClassVar[dict[int, int]] = {1: 4, 2: 3, 3: 2}
    """By the number of axes. A volume has seven bands a level, so it gets fewer."""

    wavelet: str = "haar"

    @cached_property
    def transform(self) -> Wavelets:
        """The operator L."""
        axes = [a for a in range(-len(self.spacing), 0) if np.isfinite(self.spacing[a])]
        return Wavelets(axes, self.wavelet, self.LEVELS[len(axes)])

    def symbol(self, basis: Basis) -> Array:
        """Return the summed power of the detail bands."""
        return self.transform.symbol(basis)

    def normal(self, x: Array, basis: Basis) -> Array:
        """Apply the transform and its adjoint, which is exact in a mirrored basis too."""
        return self.transform.adjoint(self.transform.forward(x))

    def split(self) -> Split:
        """Return the split that shrinks each level."""
        return WaveletSplit(self.transform)
