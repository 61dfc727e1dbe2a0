# A made-up measurement in the form of EFT2Obs.
bin_labels: [low, mid, high]
bf: [103.0, 48.5, 22.0]
sm: [100.0, 50.0, 20.0]
cov: [[25.0, 4.5, 1.0], [4.5, 9.0, 1.2], [1.0, 1.2, 4.0]]
