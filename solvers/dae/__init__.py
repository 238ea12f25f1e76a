"""A process as a DAE in CasADi's terms, and the solving of its algebraic equations."""
