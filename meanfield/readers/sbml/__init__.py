"""SBML models, read by libSBML and rewritten as the keys of a model file. Nothing is run."""
