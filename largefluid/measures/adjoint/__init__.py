"""Derivatives of a measure by every rate at once, from one adjoint problem.

A measure is a linear functional J of the joint tail G, which solves G′C = GT. Let v(x) be what one
more unit of fluid at level x adds to J until a wall takes it away. It solves the adjoint equation
Cv′ + Tv = −w, where w is the functional's weight, and with the density g = −G′,

    ∂J/∂Tᵢⱼ = ∫ Gᵢ(vⱼ − vᵢ) dx + πᵢ(uⱼ − uᵢ),            ∂J/∂cᵢ = ∫ gᵢvᵢ dx.

The term in u is the change of π, by Poisson's equation. Below a remote level v grows as fast as G
falls, so the derivatives of a small tail keep their digits.

`payoff` states the problem, `strips` and `expansion` are the dense and the sparse route to the
integrals, and `gradient` puts them together for a user's measure.
"""
