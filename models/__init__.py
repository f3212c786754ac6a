"""Process models, their discretisation and their simulation."""
