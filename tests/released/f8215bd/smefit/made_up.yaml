# A made-up data set in the form of SMEFiT's commondata.
dataset_name: made_up
num_data: 3
num_sys: 2
data_central: [103.0, 48.5, 22.0]
statistical_error: [4.0, 2.5, 1.8]
systematics:
- [2.1, 1.0, 0.4]
- [1.5, 1.1, 0.9]
sys_names: [CORR, UNCORR]
sys_type: [MULT, ADD]
