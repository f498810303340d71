"""What is made from the store for people and for other programs. The commands and the API both use these.

`exports` writes an object's measurements, orbit or attitude in standard formats. `nights` names the nights and sums
up an object's history by them, and `report` makes one night's HTML report.
"""
