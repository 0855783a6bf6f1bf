name: gradient
candidates: 1000
