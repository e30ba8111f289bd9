"""The audit: permutation tests that give a verdict, and confound controls that give cautions."""
