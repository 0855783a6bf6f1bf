name: candidates
candidates: 1000
