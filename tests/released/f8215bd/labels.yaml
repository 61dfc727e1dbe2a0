# Labels for figures and tables: text, with LaTeX mathematics between dollar signs.
cW: {label: '$c_W/\Lambda^2$', unit: 'TeV$^{-2}$'}
cHWB: {label: '$c_{HWB}/\Lambda^2$', unit: 'TeV$^{-2}$'}
fT0: {label: '$f_{T0}/\Lambda^4$', unit: 'TeV$^{-4}$', dimension: 8}
qcd_scale: QCD scale
