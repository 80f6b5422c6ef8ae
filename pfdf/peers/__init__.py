"""The network functions that we call: NRF, UDR, NWDAF and CAPIF."""
