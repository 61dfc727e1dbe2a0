# Made-up yields of the WW sample of stock.json, as if simulated at four values of cW.
- point: {cW: 0}
  yields: [820.4, 409.6, 160.3, 54.9]
  errors: [2.9, 2.0, 1.3, 0.7]
- point: {cW: 1}
  yields: [842.1, 461.5, 246.2, 170.6]
  errors: [2.9, 2.1, 1.6, 1.3]
- point: {cW: -1}
  yields: [829.5, 440.9, 233.8, 159.3]
  errors: [2.9, 2.1, 1.5, 1.3]
- point: {cW: 2}
  yields: [901.0, 591.2, 494.7, 504.1]
  errors: [3.0, 2.4, 2.2, 2.2]
