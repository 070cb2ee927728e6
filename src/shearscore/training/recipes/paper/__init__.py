"""The paper's recipe: a CNN on FPFS's labels, RDSM on its shapes, and a CNN on that score."""
