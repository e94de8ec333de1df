# None: the paper's model.
name: paper
