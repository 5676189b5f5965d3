"""The five papers: a module for each, with its runs, figures and claims."""
