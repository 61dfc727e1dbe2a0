# A made-up table in HEPData's submission format.
independent_variables:
- header: {name: pT, units: GeV}
  values: [{low: 0, high: 100}, {low: 100, high: 300}]
dependent_variables:
- header: {name: cross section, units: fb}
  values:
  - {value: 103.0, errors: [{label: stat, symerror: 4.0}, {label: sys, symerror: 3.0}]}
  - {value: 22.0, errors: [{label: stat, symerror: 1.8}, {label: sys, symerror: 0.9}]}
