"""Physical constants that every robot shares, in SI units."""

GRAVITY = 9.81
