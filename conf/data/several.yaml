# The people of several sources as one dataset, for a pool. Their targets must agree.

defaults:
  - override /preprocess@_global_.preprocess: generic
  - _self_

name: several
# The keys of each source, such as [{name:physionet,root:A},{name:files,root:B}].
sources: ???
subjects: null
