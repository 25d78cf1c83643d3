"""The parts of the speed study: its workloads, the peers, and the costs other than time per step."""
