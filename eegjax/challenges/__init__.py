"""Everything that is special to the EEGain, EEG-Music and SMILE challenges: flags, tracks, submissions and measures."""
