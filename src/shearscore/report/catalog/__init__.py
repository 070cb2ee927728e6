"""The page of ``shearscore report``, which shows whether a catalogue can be trusted."""
