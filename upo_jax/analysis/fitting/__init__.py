"""Maps learnt from measurements."""
