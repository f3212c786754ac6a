import mhe


def build():
    return mhe.Model.linear([[0.9, 0.2], [-0.1, 0.8]], [[0.5], [1]], [[1, 0], [0.5, 1]], [[0], [0.3]])
