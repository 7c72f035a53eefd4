"""Safety filters and their tubes. Arrays in, arrays out."""
