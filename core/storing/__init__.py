"""The named arrays of each part of a stored version, and the checks that they are read with.

An export has the same names. `docs/models.md` describes those that predicting needs, and these are the rest.

SIDE/ids/hashes           each id's XXH3-64 hash, in whose ascending order the ids are
SIDE/attributes/ids/*     the ids that have attributes; the manifest's `attributes` lists the fields
SIDE/attributes/N/*       field N: id k has the levels `codes[starts[k]:starts[k + 1]]`, whose texts are under
                          `ids/` and whose values are in `numbers`
served/SIDE/noise, variance and served/calibration/*    what intervals need
served/SIDE/prior         the penalty that fold-in needs
served/SIDE/centres/*     what a new id's count (`counted`) and each of its entries (`pattern`) add to its
                          prior mean, and an unknown id's bias (`stranger`)
served/ranker/*           the fields of `core.ranker.Ranker`
served/levels/*           the fields of `core.levels.Levels`
fences/*                  the fields of `core.outliers.Fences`
held_out/*, kept, trained_range    a refitted version's second set of factors, and the record of its split
known/strengths, known/log/*       with a ranker, each known pair's strength, and the observations in order
"""
