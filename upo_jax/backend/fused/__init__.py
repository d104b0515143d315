"""The compiler of the fused routes: one lane's jaxpr, then a program of single numbers, then one LLVM kernel."""
