"""Up to three limited coordinates, by closed forms and short integrals."""
