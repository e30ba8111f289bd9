# The subjects of several datasets as one, for pooled training. Their targets must match.

defaults:
  - override /preprocess@_global_.preprocess: generic
  - _self_

name: several
# The keys of each source, such as [{name:physionet,root:A},{name:files,root:B}].
sources: ???
subjects: null
