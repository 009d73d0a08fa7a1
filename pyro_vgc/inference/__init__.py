"""`fit`: its stages in order, and the verdict."""
