"""The ways in which a network is trained. Each folder has its data and its LightningModules."""
