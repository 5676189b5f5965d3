defaults:
  - reproduce_schema
  - parts/job
  - _self_
  - override hydra/job_logging: none

study: all  # or abo, gu2015, gu2009, komin or bernard; or a list of them
full: false  # true uses fine grids and long runs

hydra:
  help:
    header: |
      usage: meanfield reproduce [key=value ...]

      Regenerate the papers' figures, and test their claims. Run it again with the same output to
      go on from its finished runs. Examples:

        meanfield reproduce output=papers
        meanfield reproduce study=abo full=true output=papers
