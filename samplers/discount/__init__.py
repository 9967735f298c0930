"""Steps for the multiregression and common-state graphs, one file each."""
