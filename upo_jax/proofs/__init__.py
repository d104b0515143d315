"""Proofs for maps: that an orbit exists, and that a catalogue is complete. docs/proofs.md gives the arguments."""
