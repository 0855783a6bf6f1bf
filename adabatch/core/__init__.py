"""The paper's mathematics: tensors in and tensors out. It imports nothing else of adabatch.

Leading dimensions, written `...`, count independent *members*, such as seeds. No member affects another, and
one study is the case of no such dimension. Designs of unequal size are padded with sites that have no calls.

Read `posterior`, `criteria`, `pool` and `rules` beside the paper, and then `evidence`, `laplace` and `fit`.
"""
