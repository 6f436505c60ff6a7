"""Taylor series, polynomials, splines, quadrature and small matrices. No physics."""
