# Made-up terms for the WW sample of stock.json: events in each bin at cW = 1.
units: events
terms:
  cW: [8.0, 9.0, 7.0, 5.0]
  cW*cW: [16.0, 41.0, 80.0, 110.0]
