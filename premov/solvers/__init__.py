"""Plain numerical functions: lagged moments, least squares, CSP and ridge readouts."""
