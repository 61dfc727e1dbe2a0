# A made-up prediction for table.yaml.
units: relative
sm: [100.0, 20.0]
terms: {cW: [0.02, 0.1], cW*cW: [0.01, 0.2]}
