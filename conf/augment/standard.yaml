# What has helped on little data, which is the mixing of windows.

defaults: [mix, _self_]
name: standard
