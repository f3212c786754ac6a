"""Read the models of other tools, as arguments for `Model`. A tool need be installed only where its models are."""
