"""The benchmark's main case: whole steps of msmpc and of nominal MPCs, on masses that follow jumping set-points."""
