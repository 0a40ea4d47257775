"""From no data, what does it cost to get as good a result as single-fidelity BoTorch gets?"""
