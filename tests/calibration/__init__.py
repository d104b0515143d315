"""Systems whose catalogues are known without this package, to measure how often "converged" is right.

The search was tuned on those in `tuned`. Those in `held_out` were written afterwards.
"""
