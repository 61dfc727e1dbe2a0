# A runcard for the made-up data set beside it.
data_path: ../smefit
theory_path: ../smefit
use_quad: true
use_t0: true
use_theory_covmat: false
datasets:
- {name: made_up, order: NLO_QCD}
coefficients:
  OW: {min: -5, max: 5}
