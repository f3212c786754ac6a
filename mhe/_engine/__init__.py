"""The C sources, the structures that they share with Python, and the compiler."""
