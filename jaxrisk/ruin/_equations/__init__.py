"""The generator A of a surplus, with one file for each term of

    Aψ = b ψ' + ½ v ψ'' + λ E[ψ(r - Z) - ψ(r)] + κ E[ψ(r S) - ψ(r)].

Ruin ever solves Aψ = 0, and ruin by a horizon solves -∂ψ/∂t = Aψ.
"""
