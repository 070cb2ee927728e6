# Also the measured M00 and size. score.case=2 leaves their response out of the target.
spin0: measured
