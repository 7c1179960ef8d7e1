# To add to another config: 8 antennas in a row, one polarisation, receive antenna and subcarrier.
users: 32
scenario:
  subcarriers: 1
  bs_array: {rows: 1, polarizations: 1}
  ue_array: {polarizations: 1}
