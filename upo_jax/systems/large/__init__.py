"""Large systems and delay equations, which are followed with no Jacobian."""
